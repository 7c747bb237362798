"""Untidy sparse matrices give right answers, and damaged ones an error that names the place."""

import h5py
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sparse_files import counts, stripes_of, write, write_parts

import dask_sketchy as sk

FORMS = st.sampled_from(["a.h5ad", "a.npz", "memory"])
LAYOUTS = st.sampled_from(["csr", "csc"])


@st.composite
def lines(draw, least=0):
    """The width, and the three vectors of lines that rise, fall or jump about, with duplicates and stored zeros."""
    width = draw(st.sampled_from([1, 4, 9, 200]))
    line = st.lists(st.integers(0, width - 1), min_size=least, max_size=6)
    tidied = st.one_of(line, line.map(sorted), line.map(lambda indices: sorted(set(indices), reverse=True)))
    drawn = draw(st.lists(tidied, min_size=2, max_size=50))
    indices = np.array([index for each in drawn for index in each], draw(st.sampled_from(["u1", "i4", "i8", "u8"])))
    data = np.random.default_rng(len(indices)).integers(-2, 3, len(indices)).astype(draw(st.sampled_from(["i1", "f4"])))
    return width, data, indices, np.cumsum([0, *map(len, drawn)])


def read_parts(folder, form, layout, count, width, data, indices, indptr):
    """The matrix with its lines as rows."""
    shape = (count, width) if layout == "csr" else (width, count)
    if form == "memory":
        source = getattr(scipy.sparse, f"{layout}_array")(shape)
        source.data, source.indices, source.indptr = data, indices, indptr
    else:
        source = write_parts(folder / form, layout, shape, data, indices, indptr)
    found = stripes_of(sk.open_matrix(source).source)
    return found if layout == "csr" else found.T


@given(FORMS, LAYOUTS, lines())
def test_untidy_lines_give_right_answers(tmp_path, form, layout, drawn):
    width, data, indices, indptr = drawn
    expected = np.zeros((len(indptr) - 1, width))
    np.add.at(expected, (np.repeat(np.arange(len(expected)), np.diff(indptr)), indices.astype(int)), data)
    assert_array_equal(read_parts(tmp_path, form, layout, len(expected), *drawn), expected)


@settings(max_examples=80)
@given(FORMS, LAYOUTS, lines(least=1), st.sampled_from(["index", "falls", "ends", "data", "indptr"]), st.data())
def test_damage_is_located(tmp_path, form, layout, drawn, fault, more):
    width, data, indices, indptr = drawn
    count, line = len(indptr) - 1, "row" if layout == "csr" else "column"
    at = more.draw(st.integers(0, count - 2))
    if fault == "index":
        indices, bad = indices.astype("i8"), more.draw(st.sampled_from([-1, width, 2**32, -(2**32)]))
        indices[more.draw(st.integers(indptr[at], indptr[at + 1] - 1))] = bad
        message = f"{line} {at} has the .* index {bad}, outside 0 to {width - 1}"
    elif fault == "falls":
        indptr[at + 1], message = indptr[at] - 1, f"indptr falls .* at {line} {at}"
    elif fault == "ends":
        indptr[-1], message = indptr[-1] + 1, "indptr ends at"
    elif fault == "data":
        data, message = data[1:], "its data has .* but its indices has"
    else:
        indptr, message = indptr[:-1], f"its indptr has {count} entries"
    with pytest.raises(sk.DataError, match=message):
        read_parts(tmp_path, form, layout, count, width, data, indices, indptr)


@pytest.mark.parametrize("name", ["csr.npz", "coo.npz", "10x"])
def test_a_checksummed_file_with_a_wrong_byte_is_refused_or_right(tmp_path, name):
    path, rng, refused = write(tmp_path / name, dense := counts(8, 6)), np.random.default_rng(0), 0
    file = path / "matrix.mtx.gz" if path.is_dir() else path
    whole = file.read_bytes()
    for at in rng.integers(0, len(whole), 40).tolist():
        file.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << rng.integers(8)]) + whole[at + 1 :] * (at % 5 > 0))
        try:
            assert_array_equal(stripes_of(sk.open_matrix(path).source), dense)
        except sk.DataError as error:
            refused += 1
            assert name in str(error)
    assert refused


def test_an_indptr_that_overflowed(tmp_path):
    with h5py.File(
        path := write_parts(tmp_path / "a.h5ad", "csr", (2, 9), [], [], np.int32([0, 7, 5 - 2**31])), "a"
    ) as f:
        for part in ("X/data", "X/indices"):
            del f[part]
            f.create_dataset(part, (2**31 + 5,), "i4", chunks=(2**20,))
    with pytest.raises(sk.DataError, match="at row 1, since int32 overflowed"):
        sk.open_matrix(path)


@pytest.mark.parametrize("form", ["a.h5ad", "a.npz"])
def test_duplicates_whose_sum_does_not_fit(tmp_path, form):
    with pytest.raises(sk.DataError, match="their sum, 400, does not fit"):
        read_parts(tmp_path, form, "csr", 1, 3, np.uint8([200, 200]), [1, 1], [0, 2])


def test_a_file_that_was_rewritten_after_it_was_opened(tmp_path):
    matrix = sk.open_matrix(write(tmp_path / "csc.h5ad", counts()))
    write(tmp_path / "csc.h5ad", counts(seed=1))
    with pytest.raises(sk.DataError):
        sk.svd(matrix, 2)


@pytest.mark.slow
def test_a_lost_chunk_is_told(tmp_path, web):
    path = write(tmp_path / "csc.zarr", counts())
    (path / "X/data/0").unlink()
    for source in (path, f"{web.url}/csc.zarr"):
        with pytest.warns(sk.SketchyWarning, match="X/data were never written"):
            sk.svd(source, 2)


@pytest.mark.parametrize(
    ("symmetry", "body", "message"),
    [
        ("general", "2 2 2\n1 1 1\n2 2 3,5\n", "'2 2 3,5' on line 4"),
        ("general", "2 2 2\n1 1 1\n\n0 2 3\n", "on line 5, where a row from 1 to 2"),
        ("general", "2 2 2\n1 3 1\n1 1 1\n", "on line 3, where .* a column from 1 to 2"),
        ("general", "2 2 1\n1.5 1 1\n", "on line 3"),
        ("general", "2 2 1\n1 1\n", "3 plain numbers"),
        ("general", "2 2 3\n1 1 1\n", "ends after 1 of the 3 entries"),
        ("general", "2 2 1\n1 1 1\n2 2 1\n", "more entries than the 1"),
        ("general", "2 -2 1\n", "'2 -2 1' on line 2"),
        ("general", "900000000000 2 0\n", "limit for a sparse matrix"),
        ("symmetric", "2 2 2\n1 2 1\n2 1 1\n", "both sides of the diagonal"),
        ("upper", "2 2 0\n", "starts with"),
    ],
)
def test_matrix_market_faults(tmp_path, symmetry, body, message):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix coordinate real {symmetry}\n{body}")
    with pytest.raises(sk.DataError, match=message):
        sk.open_matrix(tmp_path / "a.mtx")


def test_10x_tables_that_do_not_fit(tmp_path):
    path = write(tmp_path / "10x", counts())
    features = (path / "features.tsv").read_text()
    for text, message in [
        ("id\tname\ttype\n" + features, "26 lines, but .* 25"),
        (features.replace("\t", ";"), "tabs"),
    ]:
        (path / "features.tsv").write_text(text)
        with pytest.raises(sk.DataError, match=message):
            sk.open_matrix(path)


def test_coordinates_out_of_range_in_memory():
    array = scipy.sparse.coo_array(np.eye(3))
    array.row[1] = 3
    with pytest.raises(sk.DataError, match="entry 1 has the row index 3"):
        sk.open_matrix(array)
