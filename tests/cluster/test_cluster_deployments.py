"""The files in cluster_configs/ on the real thing: TLS, sshd and SLURM on this machine, and network namespaces."""

import getpass
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import uuid
from contextlib import ExitStack

import dask
import psutil
import pytest
import yaml
from cluster_tools import CONFIGS, DASK, assert_same, can_run, command, eventually, free_port, listening_hosts, running

import dask_sketchy as sk

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Port 8787 is already in use")]


def program(name, package):
    if not (path := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip(f"needs {name} (Debian: {package})")
    return path


def shipped(name):
    return yaml.safe_load((CONFIGS / name).read_bytes())


def written(path, document):
    path.write_text(yaml.safe_dump(document))
    return path


def make_certificate(home):
    """By the commands in tls.yaml."""
    program("openssl", "openssl")
    script = "\n".join(re.findall(r"^#   (.*)", (CONFIGS / "tls.yaml").read_text(), re.MULTILINE))
    subprocess.run(["sh", "-ec", script], env=os.environ | {"HOME": str(home)}, check=True, capture_output=True)


@pytest.fixture
def security(tmp_path, monkeypatch):
    """The section of tls.yaml, with its files in a new home."""
    make_certificate(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    return shipped("tls.yaml")["LocalCluster"]["security"]


@pytest.fixture(scope="module")
def expected(store):
    return sk.svd(store, 4, seed=1)


def test_a_client_without_the_certificate_is_turned_away(store, expected, security, tmp_path):
    make_certificate(tmp_path / "other")
    with sk.connect(CONFIGS / "tls.yaml") as client, dask.config.set({"sketchy.connect-timeout": "1s"}):
        assert_same(sk.svd(store, 4, seed=1), expected)
        address = client.scheduler.address
        assert all(name.startswith("tls://") for name in (address, *client.nthreads()))

        own = {key: security[key].replace("~", "other") for key in ("tls_client_cert", "tls_client_key")}
        stranger = written(tmp_path / "stranger.yaml", {"Client": {"address": address, "security": security | own}})
        for attempt in (address, address.replace("tls:", "tcp:"), stranger):
            with pytest.raises(ConnectionError, match="TLS"), sk.connect(attempt):
                pass
        with sk.connect(
            written(tmp_path / "friend.yaml", {"Client": {"address": address, "security": security}})
        ) as friend:
            assert friend.nthreads() == client.nthreads()


@pytest.fixture
def sshd(tmp_path):
    """The connect_options for a server on loopback that takes one new key."""
    pytest.importorskip("asyncssh")
    server, keygen, port = program("sshd", "openssh-server"), program("ssh-keygen", "openssh-client"), free_port()
    for name in ("host", "user"):
        subprocess.run([keygen, "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / name], check=True)
    (tmp_path / "known").write_text(f"[127.0.0.1]:{port} {(tmp_path / 'host.pub').read_text()}")
    (tmp_path / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {tmp_path}/host\nAuthorizedKeysFile {tmp_path}/user.pub\n"
        "AuthenticationMethods publickey\nStrictModes no\nPidFile none\n"
    )
    if os.geteuid() == 0:
        os.makedirs("/run/sshd", exist_ok=True)  # noqa: PTH103
    with running(server, "-D", "-e", "-f", tmp_path / "sshd_config") as process:
        eventually(process.net_connections)
        yield {"port": port, "client_keys": [str(tmp_path / "user")], "known_hosts": str(tmp_path / "known")}


@pytest.mark.parametrize("tls", [False, True])
def test_the_ssh_file(store, expected, sshd, security, tmp_path, tls):
    document = shipped("ssh.yaml")
    document["SSHCluster"] |= {"connect_options": sshd} | ({"security": security} if tls else {})
    with sk.connect(written(tmp_path / "ssh.yaml", document)) as client:
        assert_same(sk.svd(store, 4, seed=1), expected, within=1e-7)  # a login may choose other BLAS kernels
        assert client.scheduler.address.startswith("tls:" if tls else "tcp:")
        assert listening_hosts() == {"127.0.0.1"}
        pids = [client.run_on_scheduler(os.getpid), *client.run(os.getpid).values()]
    assert len(pids) == 3
    eventually(lambda: not any(map(is_alive, pids)))


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture
def namespace():
    """Makes network namespaces, and gives the words that run a command in one."""
    ip = program("ip", "iproute2")

    def new():
        name = f"sketchy-{uuid.uuid4().hex[:8]}"
        if not can_run(ip, "netns", "add", name):
            pytest.skip("needs the right to make network namespaces")
        stack.callback(subprocess.run, [ip, "netns", "delete", name], check=True)
        subprocess.run([ip, "-n", name, "link", "set", "lo", "up"], check=True)
        return [ip, "netns", "exec", name]

    with ExitStack() as stack:
        yield new


def configure(host, *commands):
    subprocess.run([*host, host[0], "-batch", "-"], input="\n".join(commands), text=True, check=True)


def test_a_job_on_three_hosts(store, expected, namespace, tmp_path):
    head, *others = namespace(), namespace(), namespace()
    configure(head, "link add lan type bridge", "address add 10.77.0.1/24 dev lan", "link set lan up")
    for n, host in enumerate(others, start=2):
        configure(head, f"link add to{n} type veth peer name lan netns {host[-1]}", f"link set to{n} master lan up")
        configure(host, f"address add 10.77.0.{n}/24 dev lan", "link set lan up")

    address, options = "tcp://10.77.0.1:8786", ("--interface", "lan", "--dashboard-address", "127.0.0.1:0")
    with ExitStack() as stack:
        stack.enter_context(running(*head, *DASK, "scheduler", *options))
        for n, host in enumerate(others):
            log = stack.enter_context((tmp_path / f"{n}.log").open("w"))
            stack.enter_context(running(*host, *DASK, "worker", address, "--nthreads", 1, *options, stderr=log))
        eventually(lambda: all("Registered to" in log.read_text() for log in tmp_path.glob("*.log")))

        words = "--rank=4", "--seed=1", "--out", tmp_path / "r.zarr", "--scheduler", address
        submitted = command("submit", store, *words, prefix=head)
        assert (submitted.returncode, submitted.stderr) == (0, "")
        eventually((tmp_path / "r.zarr").exists)
        (job,) = json.loads(command("status", "--json", "--scheduler", address, prefix=head).stdout)["jobs"]
    assert job["state"] == "done"
    assert_same(sk.load(tmp_path / "r.zarr"), expected)


SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser={user}
AuthInfo=socket={folder}/munge
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


@pytest.fixture
def slurm(namespace, tmp_path_factory, monkeypatch):
    """A one-node SLURM. Its daemons listen on every interface, so they get a namespace that has only loopback."""
    pytest.importorskip("dask_jobqueue")
    daemons = program("slurmctld", "slurm-wlm"), program("slurmd", "slurm-wlm")
    munged, folder, host = program("munged", "munge"), tmp_path_factory.mktemp("slurm"), namespace()
    configure(host, "address add 127.0.0.2/8 dev lo")  # with 127.0.0.1 alone, SLURM resolves no address at all
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # unused, but the default asks for systemd
    (folder / "spool").mkdir()
    (folder / "key").write_bytes(os.urandom(64))
    (folder / "key").chmod(0o600)
    name = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(SLURM_CONF.format(host=name, user=getpass.getuser(), folder=folder))
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    files = [f"--{part}-file={folder / part}" for part in ("key", "pid", "seed", "log")]
    with ExitStack() as stack:
        stack.enter_context(running(*host, munged, "--foreground", "--force", f"--socket={folder}/munge", *files))
        eventually((folder / "munge").exists)
        for daemon in daemons:
            stack.enter_context(running(*host, daemon, "-D"))
        eventually(lambda: "idle" in output(*host, "sinfo"), seconds=45)
        yield host


def output(*words):
    return subprocess.run(words, capture_output=True, text=True).stdout


ON_SLURM = """
import os, sys, psutil
import dask_sketchy as sk

def observe():
    links = psutil.Process().net_connections()
    return os.environ["SLURM_JOB_ID"], {link.laddr.ip for link in links if link.status == "LISTEN"}

with sk.connect(sys.argv[1]) as client:
    sk.svd(sys.argv[2], 4, seed=1).save("r.zarr")
    client.wait_for_workers(2)
    print(*client.run(observe).values())
"""


def test_the_slurm_file(store, expected, slurm, tmp_path):
    words = *slurm, sys.executable, "-c", ON_SLURM, CONFIGS / "slurm.yaml", store
    printed = subprocess.check_output(words, cwd=tmp_path, text=True, timeout=180)
    assert printed.strip() == "('1', {'127.0.0.1'}) ('1', {'127.0.0.1'})"
    assert_same(sk.load(tmp_path / "r.zarr"), expected)
    eventually(lambda: not output(*slurm, "squeue", "--noheader"))
