import pytest
from cluster_tools import can_run, synthetic, with_tmpfs, write_store


@pytest.fixture(scope="session")
def values():
    return synthetic()


@pytest.fixture(scope="session")
def store(values, tmp_path_factory):
    """128 chunks, which no test may change."""
    return write_store(tmp_path_factory.mktemp("data") / "a.zarr", values)


@pytest.fixture
def mounts(tmp_path):
    if not can_run(*with_tmpfs(tmp_path), "true"):
        pytest.skip("needs the right to mount in a namespace (Linux, as root)")
