"""What cannot be used in a sound file never stops us from reading the rest, and no scaling is dropped in silence."""

import struct

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import zarr
from numpy.testing import assert_array_equal

import dask_sketchy as sk

STORED = np.arange(-6, 6, dtype="i2").reshape(3, 4)


@pytest.fixture(params=["NETCDF3_CLASSIC", "NETCDF4", "zarr"])
def save(request, tmp_path):
    def write(attributes, name="v", others=()):
        if request.param == "zarr":
            for key in (name, *others):
                zarr.create_array(tmp_path / "a", name=key, data=STORED, attributes=attributes)
            return tmp_path / "a"
        with netCDF4.Dataset(tmp_path / "a", "w", format=request.param) as file:
            dims = file.createDimension("t", 3), file.createDimension("x", 4)
            for key in (name, *others):
                file.createVariable(key, "i2", dims)[:] = STORED
            file[name].setncatts(attributes)
        return tmp_path / "a"

    return write


@pytest.mark.parametrize("text", ["N/A", "", "-1 or less"])
def test_a_mark_in_free_text_is_ignored_with_a_note(read, save, text):
    matrix = sk.open_matrix(save({"missing_value": text, "scale_factor": 2.0}))
    assert_array_equal(read(matrix), 2 * STORED)
    (note,) = matrix.source.notes()
    assert "missing_value" in note and "as numbers" in note


def test_the_usable_marks_still_count(read, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createVariable("v", "i2", (file.createDimension("t", 3), file.createDimension("x", 4)))[:] = STORED
        file["v"].setncatts({"missing_value": ["none", "2"], "valid_min": np.int16(-4), "valid_max": "unbounded"})
    assert_array_equal(read(tmp_path / "a.nc"), np.where((STORED == 2) | (STORED < -4), np.nan, STORED))
    assert len(sk.open_matrix(tmp_path / "a.nc").source.notes()) == 2


@pytest.mark.parametrize("odd", [[1, 2], "text", {"a": [1]}, [{"datasets": [3]}], [[1], []], "123456789ab="], ids=str)
def test_zarr_attributes_that_mean_something_else(read, tmp_path, odd):
    names = ["multiscales", "ome", "_ARRAY_DIMENSIONS", "coordinates", "units", "encoding-type", "Slope"]
    group = zarr.create_group(tmp_path / "g", attributes=dict.fromkeys(names, odd))
    group.create_array("a", data=STORED + 9, attributes=dict.fromkeys([*names, "_FillValue"], odd))
    assert_array_equal(read(tmp_path / "g"), STORED + 9)


@pytest.mark.parametrize("odd", [np.arange(2), 5, "text", ["a", "b", "c"], h5py.Empty("f4")], ids=str)
def test_hdf5_attributes_that_mean_something_else(read, tmp_path, odd):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["g/a"] = STORED
        for node in (file, file["g"], file["g/a"]):
            node.attrs.update(
                dict.fromkeys(["CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "encoding-type"], odd)
            )
    assert_array_equal(read(tmp_path / "a.h5"), STORED)


@pytest.mark.filterwarnings("error::dask_sketchy.SketchyWarning")
def test_hdf5_names_and_types_that_python_lacks(read, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"], file["café".encode("latin1")], file["nowhere"] = STORED, [1, 2], h5py.SoftLink("/no/such")
        h5py.h5d.create(file.id, b"when", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((3,)))
        h5py.h5a.create(file["a"].id, b"when", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((3,)))
    assert_array_equal(read(tmp_path / "a.h5"), STORED)


def test_a_netcdf_file_from_which_a_variable_was_deleted(read, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = file.createDimension("t", None), file.createDimension("x", 4)
        for name in ("v", "gone"):
            file.createVariable(name, "i2", dims)[:] = STORED
    with h5py.File(tmp_path / "a.nc", "a") as file:
        del file["gone"]
        file.create_group("in its place")
    assert_array_equal(read(tmp_path / "a.nc"), STORED)


@pytest.mark.parametrize("container", ["zarr", "hdf5"])
def test_a_neighbour_that_cannot_be_examined_is_named_but_stops_nothing(read, cli, tmp_path, container):
    path = tmp_path / "a"
    if container == "zarr":
        for name in ("good", "bad"):
            zarr.create_array(path, name=name, data=STORED)
        (path / "bad/zarr.json").write_text("{")
    else:
        with h5py.File(path, "w") as file:
            file["good"], file["bad"] = STORED, h5py.SoftLink("/bad")
    assert_array_equal(read(path, "good"), STORED)
    with pytest.warns(sk.SketchyWarning, match="good is taken as the matrix, but bad"):
        assert_array_equal(read(path), STORED)
    assert "unreadable" in cli("info", path)[1]
    with pytest.raises(ValueError, match="bad"):
        sk.open_matrix(path, "bad")


def test_a_zarr_array_beside_metadata_that_is_not_zarrs(read, tmp_path):
    zarr.create_array(tmp_path / "a", data=STORED)
    (tmp_path / "zarr.json").write_text("notes")
    assert_array_equal(read(tmp_path / "a"), STORED)


def test_a_mat_file_with_an_object(read, tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    scipy.io.savemat(
        tmp_path / "a.mat", {"a_rather_long_name": STORED, "c": np.array([[1, "x"]], object), "s": {"f": 1}}
    )
    flags = element(6, struct.pack("<II", 17, 0))
    opaque = element(14, flags + b"".join(element(1, word) for word in (b"when", b"MCOS", b"datetime")))
    content = (tmp_path / "a.mat").read_bytes()
    (tmp_path / "a.mat").write_bytes(content[:128] + opaque + content[128:])
    assert_array_equal(read(tmp_path / "a.mat"), STORED, strict=True)
    for name, kind in [("when", "object"), ("c", "cell"), ("s", "struct")]:
        with pytest.raises(TypeError, match=f"{name} is a MATLAB {kind}"):
            sk.open_matrix(tmp_path / "a.mat", name)


@pytest.mark.parametrize(
    ("attributes", "named"),
    [
        ({"ScaleFactor": 1.0, "Offset": 3.0}, ["HDF-EOS"]),
        ({"conversion": 1e-6}, ["NWB"]),
        ({"conversion": 1.0, "offset": 0.0}, []),
        ({"offset": 4.0, "Slope": "steep"}, []),
    ],
)
def test_a_scaling_in_other_attributes_is_named(read, save, attributes, named):
    matrix = sk.open_matrix(save(attributes))
    assert_array_equal(read(matrix), STORED)
    assert [note.split("the scaling of ")[1].split()[0] for note in matrix.source.notes()] == named


def test_minc_is_named_in_either_container(save):
    assert "MINC" in sk.open_matrix(save({}, "image", ["image-min", "image-max"]), "image").source.notes()[0]


def test_odim_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["dataset1/data1/data"] = STORED
        file.create_group("dataset1/data1/what").attrs.update(gain=0.5, offset=-32.0)
    with pytest.warns(sk.SketchyWarning, match="ODIM"):
        sk.svd(tmp_path / "a.h5", 1)
