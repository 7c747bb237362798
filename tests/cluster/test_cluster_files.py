"""Cluster files, and `connect`."""

import json
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import dask.config
import psutil
import pytest
import yaml
from cluster_tools import CONFIGS, assert_same, command, free_port, listening_hosts

import dask_sketchy as sk
from dask_sketchy.engine.cluster.file import ClusterFile

LOCAL = "# café\nLocalCluster:\n  n_workers: 1\n  threads-per-worker: 1\n"


def read(tmp_path, text):
    (path := tmp_path / "cluster.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return ClusterFile.read(path)


@pytest.mark.parametrize(
    ("name", "cls"),
    [
        ("local", "LocalCluster"),
        ("tls", "LocalCluster"),
        ("ssh", "SSHCluster"),
        ("slurm", "SLURMCluster"),
        ("running", "Client"),
    ],
)
def test_the_files_that_ship_are_valid(name, cls):
    assert ClusterFile.read(CONFIGS / f"{name}.yaml").cls == cls


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_files_saved_on_windows(tmp_path, encoding, newline):
    text = ("\ufeff" if encoding == "utf-16-be" else "") + LOCAL.replace("\n", newline)
    assert read(tmp_path, text.encode(encoding)).options == {"n_workers": 1, "threads_per_worker": 1}


def test_a_walltime_without_quotes_is_not_a_number_in_base_60(tmp_path):
    assert read(tmp_path, "SLURMCluster: {walltime: 1:30:00}").options == {"walltime": "1:30:00"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("LocalCluster: {n_wrokers: 2}", "LocalCluster.n_wrokers is not a known key; did you mean n_workers"),
        ("LocalClutser:", "LocalClutser is not a known key; did you mean LocalCluster"),
        ("SSHCluster: {worker_options: {zzz: 1}}", "SSHCluster.worker_options.zzz is not a known key; the keys are"),
        ("LocalCluster: {n_workers: two}", "n_workers must be a whole number above 0, not 'two'"),
        ("LocalCluster: {processes: false}", "processes must be true"),
        ("LocalCluster: 2", "LocalCluster must be a section"),
        ("LocalCluster:\n  n_workers: 1\n  n_workers: 2", "line 3: 'n_workers' is given twice"),
        ("LocalCluster:\n\tn_workers: 1", "line 2"),
        ("LocalCluster:\nClient:", "names 2 classes"),
        ("", "names no class"),
        ("LocalCluster: {local_directory: café}".encode("cp1252"), "saved as UTF-8"),
        (b"\x89HDF\r\n\x1a\n", "not YAML text"),
        pytest.param("[" * 5000, "not YAML text", id="deep"),
        pytest.param("#" * 10**6, "larger than", id="large"),
        ("LocalCluster: !!python/name:os.getcwd", "python/name"),
        ("subprocess.Popen: {}", "subprocess.Popen is not a known key"),
        ("LocalCluster: {preload: [setup.py]}", "preload would run code"),
        ("LocalCluster: {worker_class: my.Worker}", "worker_class would run code"),
        ("SLURMCluster: {job-script-prologue: [module load python]}", "would run code"),
        ("SLURMCluster: {python: /bin/true}", "path of a Python interpreter"),
        ("SLURMCluster: {local_directory: $(pwd)}", "without spaces or shell syntax"),
        ('SLURMCluster: {job_extra_directives: ["--exclusive\\ndate"]}', "list of lines"),
        ("SSHCluster: {connect_options: {proxy_command: nc}}", "would run code"),
        ("kind: DaskCluster", "kubectl apply"),
    ],
)
def test_a_bad_file_is_refused_with_its_fault(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"cluster.yaml: .*{message}"):
        read(tmp_path, text)


def test_a_missing_file_or_certificate_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="neither a cluster file nor"), sk.connect(tmp_path / "absent.yaml"):
        pass
    file = read(tmp_path, "LocalCluster: {security: {tls_ca_file: ca.pem}}")
    with pytest.raises(FileNotFoundError, match=r"ca\.pem as tls_ca_file"), sk.connect(file.path):
        pass


def test_a_running_cluster_is_left_running(cluster, store, tmp_path):
    file = read(tmp_path, f"Client: {{address: '{cluster.scheduler_address}'}}\nsketchy: {{retries: 7}}")
    with sk.connect(file.path) as client:
        assert dask.config.get("sketchy.retries") == 7
    assert client.status == "closed"
    assert dask.config.get("sketchy.retries") != 7
    with sk.connect(cluster.scheduler_address) as client:
        assert len(client.nthreads()) == 2


def test_connect_needs_no_with(cluster, tmp_path):
    file = read(tmp_path, f"Client: {{address: '{cluster.scheduler_address}'}}\nsketchy: {{retries: 7}}")
    client = sk.connect(file.path)
    try:
        assert (client.submit(abs, -3).result(), dask.config.get("sketchy.retries")) == (3, 7)
    finally:
        client.close()
    client.close()
    assert dask.config.get("sketchy.retries") != 7
    assert len(cluster.scheduler.workers) == 2


ONE_WORKER = "LocalCluster: {n_workers: 1, host: 127.0.0.1, dashboard_address: '127.0.0.1:0'}\nsketchy: {retries: 7}"


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["close", "shutdown"])
def test_a_cluster_that_connect_starts_ends_with_its_client(tmp_path, ending):
    client = sk.connect(read(tmp_path, ONE_WORKER).path)
    (pid,) = client.run(lambda: psutil.Process().pid).values()
    getattr(client, ending)()
    assert not psutil.pid_exists(pid)
    assert dask.config.get("sketchy.retries") != 7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "told"),
    [
        ("def main():\n    sk.connect('cluster.yaml')\nmain()", True),
        ("open('made', 'x')\nwith sk.connect('cluster.yaml'): pass", True),
        ("assert __name__ == '__main__'\nif __name__ == '__main__':\n    sk.connect('cluster.yaml')", False),
    ],
    ids=["in a function", "a worker fails before it connects", "another cause"],
)
def test_a_script_is_told_of_the_main_guard_if_it_has_none(tmp_path, script, told):
    read(tmp_path, ONE_WORKER)
    (tmp_path / "script.py").write_text(f"import dask_sketchy as sk\n{script}")
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    last = done.stderr.splitlines()[-1]
    assert "Cannot start the LocalCluster" in last and ("__main__" in last) == told


def test_an_unreachable_scheduler_is_named():
    address = f"tcp://127.0.0.1:{free_port()}"
    with (
        dask.config.set({"sketchy.connect-timeout": "200ms"}),
        pytest.raises(ConnectionError, match=f"Cannot reach a scheduler at {address}"),
        sk.connect(address),
    ):
        pass


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Port 8787 is already in use")
def test_a_cluster_that_connect_starts_is_on_loopback_and_ends_with_the_block(store, tmp_path):
    with sk.connect(read(tmp_path, LOCAL).path) as client:
        result = sk.sketchy_svd(store, 3, seed=1)
        assert "sketch" in client.cluster.scheduler.task_prefixes
        assert listening_hosts(psutil.Process()) == {"127.0.0.1"}
        (pid,) = client.run(lambda: psutil.Process().pid).values()
    assert not psutil.pid_exists(pid)
    assert_same(result, sk.sketchy_svd(store, 3, seed=1))


@pytest.mark.slow
def test_the_command_prints_only_json_or_one_error(store, tmp_path):
    arguments = "--rank", 3, "--json", "--cluster", CONFIGS / "local.yaml"
    done = command("svd", store, *arguments)
    assert len(json.loads(done.stdout)["singular_values"]) == 3
    assert done.stderr.startswith("dask-sketchy: dashboard at http://127.0.0.1:")
    assert len(done.stderr.splitlines()) == 1

    (Path(shutil.copytree(store, tmp_path / "torn.zarr")) / "c/5/1").write_bytes(b"torn")
    failed = command("svd", tmp_path / "torn.zarr", *arguments)
    assert (failed.returncode, failed.stdout) == (1, "")
    _, error = failed.stderr.splitlines()
    assert error.startswith("dask-sketchy: error: Cannot read chunk (5, 1)")


def closed(schema):
    """Kubernetes drops unknown keys in silence; this makes them errors."""
    if not isinstance(schema, dict):
        return schema
    schema = {key: closed(value) for key, value in schema.items()}
    return (
        schema | {"additionalProperties": False}
        if schema.get("type") == "object" and "properties" in schema
        else schema
    )


def test_the_kubernetes_manifest_fits_the_operators_definition():
    jsonschema = pytest.importorskip("jsonschema")
    if not (operator := find_spec("dask_kubernetes")):
        pytest.skip("needs dask-kubernetes, which ships the definitions")
    path = next(Path(operator.origin).parent.rglob("crds/daskcluster.yaml"))
    definition = yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    validator = jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))

    manifest = yaml.safe_load((CONFIGS / "kubernetes/daskcluster.yaml").read_bytes())
    assert manifest["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert manifest["kind"] == definition["names"]["kind"]
    validator.validate(manifest["spec"])
    manifest["spec"]["worker"]["spec"]["containers"][0]["imgae"] = "typo"
    assert not validator.is_valid(manifest["spec"])
