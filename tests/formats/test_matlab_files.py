import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import dask_sketchy as sk

CUBE = np.arange(60.0).reshape(3, 4, 5)
WRITERS = {
    "v6": scipy.io.savemat,
    "v7": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v7.3": lambda path, variables: hdf5storage.savemat(str(path), variables, store_python_metadata=False),
}


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def write(**variables):
        WRITERS[request.param](tmp_path / "a.mat", variables)
        return tmp_path / "a.mat"

    return write


@pytest.mark.parametrize(
    "values", [CUBE, CUBE + 1j * CUBE**2, (1j * CUBE).astype("c8"), CUBE % 3 == 0, CUBE.astype("i2")]
)
def test_axes_are_in_matlabs_order(read, save, values):
    path = save(A=values, dt=0.1, t=np.arange(5.0), title="waves")
    assert_array_equal(read(path, rows=(0, 1)), values.reshape(12, 5))


def test_text_and_empty_arrays_are_refused(save):
    path = save(title="waves", nothing=np.empty((0, 3)))
    with pytest.raises(TypeError, match=r"a\.mat:title is a MATLAB char"):
        sk.open_matrix(path, "title")
    with pytest.raises(ValueError, match=r"a\.mat:nothing is empty"):
        sk.open_matrix(path, "nothing")


def test_sparse_logicals_and_zeros(read, tmp_path):
    scipy.io.savemat(tmp_path / "5.mat", {"S": scipy.sparse.eye(4, dtype=bool).tocsc()})
    WRITERS["v7.3"](tmp_path / "7.mat", {"n": 1.0})
    with h5py.File(tmp_path / "7.mat", "a") as file:
        file["S/jc"] = np.zeros(6, "u8")
        file["S"].attrs["MATLAB_sparse"] = 4
    assert_array_equal(read(tmp_path / "5.mat", "S"), np.eye(4))
    assert_array_equal(read(tmp_path / "7.mat", "S"), np.zeros((4, 5)))


def test_a_truncated_file_is_named(read, save, values):
    path = save(A=values)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(sk.DataError, match=r"a\.mat.*truncated"):
        read(path)


def test_on_a_cluster(client, save, values):
    assert_allclose(sk.svd(save(A=values), 3).s, np.linalg.svd(values, compute_uv=False)[:3])
