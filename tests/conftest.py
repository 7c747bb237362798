import gc
import os
import random
from pathlib import Path
from types import SimpleNamespace

import hdf5plugin  # noqa: F401  (before any test imports netCDF4, whose own Blosc filter h5py cannot write with)
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

REFERENCE = Path(os.environ.get("SKETCHY_REFERENCE_DATA", Path(__file__).parents[2] / "shared"))


def pytest_collection_finish():
    """Make garbage collection quick by leaving out the imported modules, which live for the whole run."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="module", autouse=True)
def collected_garbage():
    """What a library leaves open warns when it is collected, which would fail a later test that allows no warning."""
    yield
    gc.collect()


@pytest.fixture(scope="session", autouse=True)
def serial_oracles():
    """Tests run side by side, and BLAS threads that wait on one another for a core are many times slower."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(autouse=True)
def repeatable_seeds(request, monkeypatch):
    """A call with no seed draws the same one in every run of its test, so that no test fails by chance."""
    draws = SimpleNamespace(randbits=random.Random(request.node.nodeid).getrandbits)
    monkeypatch.setattr("dask_sketchy.engine.run.secrets", draws)


@pytest.fixture(scope="session")
def reference():
    """The folder of real matrices (data/) and other tools' files (files/), which is not part of the project."""
    if not (REFERENCE / "data").is_dir():
        pytest.skip("no reference data; set SKETCHY_REFERENCE_DATA to its folder")
    return REFERENCE


@pytest.fixture(scope="session")
def cluster():
    """Two worker processes, shared by the tests that do them no harm."""
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    from distributed import Client

    with Client(cluster) as client:
        yield client
