"""Results whose long side is a Dask array: saving them, and loading them without reading that side."""

import pickle
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from dense import decaying
from result_samples import assert_equal_results, field, with_every_field

import dask_sketchy as sk
from dask_sketchy.engine import archive
from dask_sketchy.results import store

SAMPLES = Path(__file__).parents[1] / "samples"
ARRAYS = ("U", "Vt", "mean", "scale", "weights", "row_weights")


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("dask_sketchy.results.lazy.CHUNK_ENTRIES", 16)
    monkeypatch.setattr("dask_sketchy.results.dataset._MOST_LABELS_READ", 4)


@pytest.fixture(scope="module")
def tall():
    matrix = sk.open_matrix(field().fillna(280), rows=("lon", "time"))
    return sk.svd(matrix, 2, center=True, row_weights=np.arange(1.0, 33), seed=0)


def lazy_names(result):
    return {name for name in ARRAYS if isinstance(getattr(result, name), da.Array)}


def in_memory(result):
    return replace(result, **{name: getattr(result, name).compute() for name in lazy_names(result)})


def as_dask(result, lines):
    held = {name: values for name in ARRAYS if (values := getattr(result, name)) is not None}
    chunks = {"U": (lines, -1), "Vt": (-1, lines)}
    return replace(result, **{name: da.from_array(values, chunks.get(name, lines)) for name, values in held.items()})


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
@pytest.mark.parametrize("is_tall", [True, False])
def test_dask_arrays_are_saved_and_the_long_side_loads_lazily(tmp_path, tall, is_tall, name):
    result = tall if is_tall else with_every_field()
    as_dask(result, 5).save(tmp_path / name)
    assert_equal_results(sk.load(tmp_path / name), result)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / name).drop_vars("reads"), result.to_xarray())
    loaded = pickle.loads(pickle.dumps(sk.load(tmp_path / name, lazy=True)))
    assert lazy_names(loaded) == ({"U", "row_weights"} if is_tall else {"Vt", "mean", "scale", "weights"})
    assert (loaded.U if is_tall else loaded.Vt).npartitions > 1
    assert_equal_results(in_memory(loaded), result)
    assert repr(loaded) == repr(result)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("sample", ["result-v1.zarr", "result-v2.zarr"])
def test_earlier_formats_load_lazily(sample):
    loaded = sk.load(SAMPLES / sample, lazy=True)
    assert "Vt" in lazy_names(loaded)
    assert_equal_results(in_memory(loaded), sk.load(SAMPLES / sample))


def test_nothing_long_is_read_until_it_is_used_and_damage_is_then_an_error(tmp_path):
    genes = xr.DataArray(decaying((4, 40)), {"gene": [f"g{n}" for n in range(40)]}, ("cell", "gene"))
    (result := sk.svd(genes, 2, center=True)).save(path := tmp_path / "r")
    for name in ("Vt", "gene"):
        shutil.rmtree(path / name / "c")
    (path / "mean/c/1").write_bytes((path / "mean/c/1").read_bytes()[::-1])
    loaded = sk.load(path, lazy=True)
    assert repr(loaded) == repr(result)
    np.testing.assert_array_equal(loaded.mean[:3], result.mean[:3])
    with pytest.raises(sk.DataError, match="a chunk of mean is corrupt"):
        loaded.mean.compute()
    with pytest.raises(sk.DataError, match="chunks of Vt are lost"):
        loaded.Vt.compute()
    with pytest.raises(sk.DataError, match="chunks of gene are lost"):
        loaded.to_xarray()


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_a_lazy_result_can_replace_its_own_store_and_then_knows_that_it_is_stale(tmp_path, tall, name):
    tall.save(path := tmp_path / name)
    loaded = sk.load(path, lazy=True)
    replace(loaded, U=-loaded.U).save(path, overwrite=True)
    assert_equal_results(in_memory(sk.load(path, lazy=True)), replace(tall, U=-tall.U))
    with pytest.raises(sk.DataError, match="has been replaced since it was loaded"):
        loaded.U.compute()


def test_factors_are_checksummed_and_not_compressed(tmp_path, tall):
    tall.save(tmp_path / "r")
    codecs = zarr.open_array(tmp_path / "r" / "U", mode="r").metadata.to_dict()["codecs"]
    assert [codec["name"] for codec in codecs] == ["bytes", "crc32c"]


def attempt(out, resume, write=True, **options):
    """A run that fails after it has written to its scratch place."""
    with pytest.raises(KeyboardInterrupt), store.saving(out, False, resume, **options) as draft:
        scratch = draft.scratch
        if write:
            scratch.write("piece", np.arange(4, dtype="u1"))
        raise KeyboardInterrupt
    return scratch


def test_a_scratch_place_outlives_a_failure_only_for_the_same_run(tmp_path, tall):
    out = tmp_path / "r"
    assert attempt(out, None) != attempt(out, None)
    attempt(out, "nothing done", write=False)
    assert not list(tmp_path.iterdir())
    first = attempt(out, "run")
    assert attempt(out, "run") == first != attempt(out, "another run")
    shutil.rmtree(first.folder)
    second = attempt(out, "run")
    assert not archive.pack(second).resembles(archive.pack(first))
    with store.saving(out, False, "run") as draft:
        assert archive.pack(draft.scratch).resembles(archive.pack(second))
        assert bytes(pickle.loads(pickle.dumps(draft.scratch)).read("piece", 1, 3)) == b"\1\2"
        with pytest.raises(sk.DataError, match="lost or cut short"):
            draft.scratch.read("piece", 1, 5)
        with pytest.raises(FileExistsError, match="Another run is writing"), store.saving(out, False, "run"):
            pass
        draft.save(tall)
    assert list(tmp_path.iterdir()) == [out]
    with pytest.raises(FileNotFoundError, match="it was removed"):
        second.write("late", b"")


def test_the_draft_of_a_killed_run_is_cleared_and_that_of_a_live_one_is_not(tmp_path, tall):
    script = (
        "import sys; from dask_sketchy.atomic import Output\n"
        "with Output(sys.argv[1], '', bool).writing() as draft: draft.mkdir(); print(flush=True); input()"
    )
    out, pipe = tmp_path / "r", subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", script, out], stdin=pipe, stdout=pipe) as run:
        run.stdout.readline()
        tall.save(out)
        assert len(list(tmp_path.iterdir())) == 2
        run.kill()
    tall.save(out, overwrite=True)
    assert list(tmp_path.iterdir()) == [out]
