"""`connect`: a Client, from an address or a cluster file. Dask's own classes do all the launching."""

import os
import re
import ssl
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, LocalCluster, Security, SSHCluster

from dask_sketchy.engine import settings
from dask_sketchy.engine.cluster import main_guard
from dask_sketchy.engine.cluster.file import ClusterFile
from dask_sketchy.errors import require
from dask_sketchy.text import printable

LOOPBACK = "127.0.0.1"
# A terminal sends Ctrl-C to the workers too. It should stop the run, and leave them for the next.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
_ADDRESS = re.compile(r"(\w+://)?([\w.-]+|\[[\da-fA-F:.]+\]):\d{1,5}/?")


class ConnectedClient(Client):
    """A Client that, when it closes, also ends the cluster and the settings that its cluster file brought."""

    _brought: ExitStack | None = None

    def close(self, *args: Any, **kwargs: Any) -> Any:
        if self._brought is None or self.asynchronous:  # the event loop cannot wait for its own cluster
            return super().close(*args, **kwargs)
        with self._brought:
            return super().close(*args, **kwargs)

    def shutdown(self) -> Any:
        with self._brought or ExitStack():
            return super().shutdown()


def connect(address_or_file: str | os.PathLike[str]) -> Client:
    """A `distributed.Client`, on which every solver runs until it is closed or its `with` block ends.

    Give the address of a running scheduler, such as "tcp://head:8786", or a cluster file like those in
    cluster_configs/. A cluster that the file starts is closed with the Client; any other is left running.
    """
    return connection(target(address_or_file))


def target(address_or_file: str | os.PathLike[str]) -> ClusterFile:
    """Read a cluster file. An address stands for a file that names `Client` with that address."""
    if not isinstance(address_or_file, str | os.PathLike):
        raise TypeError(f"Cannot connect to {address_or_file!r}; give a scheduler's address or a cluster file.")
    if isinstance(address_or_file, str) and _ADDRESS.fullmatch(address_or_file):
        return ClusterFile(Path(), "Client", {"address": address_or_file.rstrip("/")}, {})
    if not (path := Path(address_or_file).expanduser()).is_file():
        raise FileNotFoundError(
            f"'{printable(address_or_file)}' is neither a cluster file nor a scheduler's address; "
            "check the path, or give a host and a port, such as tcp://127.0.0.1:8786."
        )
    return ClusterFile.read(path)


def connection(file: ClusterFile) -> Client:
    options = dict(file.options)
    tls = _tls_files(options.pop("security", {}), file.path)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({f"sketchy.{key}": v for key, v in file.settings.items()}))
        if file.cls == "Client":
            client = _join(options, tls, file.path)
        else:
            client = ConnectedClient(stack.enter_context(_start(file, options, tls)))
        client._brought = stack.pop_all()
    return client


def _join(options: dict[str, Any], tls: dict[str, str], path: Path) -> ConnectedClient:
    if ("address" in options) == ("scheduler_file" in options):
        raise ValueError(f"{printable(path)} must give Client either an address or a scheduler_file.")
    if "scheduler_file" in options:
        options["scheduler_file"] = _beside(path, options["scheduler_file"], "scheduler_file")
    security, where = Security(**tls), options.get("address") or options["scheduler_file"]
    if where.startswith("tls://") and not security.get_tls_config_for_role("client")["cert"]:
        raise ConnectionError(
            f"The scheduler at {where} needs a TLS certificate; name yours in a cluster file, under security."
        )
    try:
        return ConnectedClient(**{"timeout": settings.seconds("connect-timeout")} | options, security=security)
    except (OSError, RuntimeError) as error:
        raise ConnectionError(
            f"Cannot reach a scheduler at {printable(where)}: {_reason(error)}. Check that it is running, that "
            "the port is the scheduler's and not the dashboard's, and that you both use TLS or neither does."
        ) from error


def _start(file: ClusterFile, options: dict[str, Any], tls: dict[str, str]) -> Any:
    if tls:
        options["security"] = Security(**tls)
    try:
        if file.cls == "LocalCluster":
            main_guard.stop_if_imported_by_worker()
            return LocalCluster(**_on_loopback(options), preload=[_IGNORE_CTRL_C])
        if file.cls == "SSHCluster":
            return _ssh_cluster(options, tls)
        return _job_queue(file.cls, options)
    except ImportError:
        raise
    except Exception as error:  # each launcher has exceptions of its own
        advice = f" {main_guard.ADVICE}" if file.cls == "LocalCluster" and main_guard.is_unguarded() else ""
        raise RuntimeError(
            f"Cannot start the {file.cls} of {printable(file.path)}: {_reason(error)}.{advice}"
        ) from error


def _ssh_cluster(options: dict[str, Any], tls: dict[str, str]) -> Any:
    require("asyncssh", "cluster", "An SSHCluster")
    if len(options.get("hosts", ())) < 2:
        raise ValueError("hosts must list the scheduler's host, and then at least one for workers")
    # These go to the other hosts as JSON, so they name the files rather than hold a Security.
    secure = {"security": tls, "protocol": "tls"} if tls else {}
    scheduler = _on_loopback(secure | options.get("scheduler_options", {}))
    workers = secure | options.get("worker_options", {})
    workers = _worker_network(scheduler, workers.get("interface")) | workers
    options.update(scheduler_options=scheduler, worker_options=workers)
    return SSHCluster(**options)


def _job_queue(name: str, options: dict[str, Any]) -> Any:
    cls = getattr(require("dask_jobqueue", "cluster", f"A {name}"), name)

    def configured(key: str) -> Any:
        return dask.config.get(f"jobqueue.{cls.job_cls.config_name}.{key}", None)

    scheduler = (configured("scheduler-options") or {}) | options.get("scheduler_options", {})
    if (interface := options.get("interface") or configured("interface")) and "host" not in scheduler:
        scheduler = {"interface": interface} | scheduler
    scheduler = _on_loopback(scheduler)
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in _worker_network(scheduler, interface).items()]
    flags += configured("worker-extra-args") or []
    return cls(**{"n_workers": 1} | options | {"scheduler_options": scheduler, "worker_extra_args": flags})


def _on_loopback(scheduler: dict[str, Any]) -> dict[str, Any]:
    """Left to themselves, a scheduler and its dashboard listen on every interface."""
    host = {} if "interface" in scheduler else {"host": LOOPBACK}
    return host | {"dashboard_address": f"{LOOPBACK}:8787"} | scheduler


def _worker_network(scheduler: dict[str, Any], interface: str | None) -> dict[str, str]:
    """By default, a worker and its HTTP server listen on every interface, even if the scheduler is on loopback."""
    local = not interface and scheduler.get("host") in (LOOPBACK, "localhost")
    return {"dashboard_address": f"{LOOPBACK}:0"} | ({"host": LOOPBACK} if local else {})


def _tls_files(security: dict[str, str], path: Path) -> dict[str, str]:
    return {key: _beside(path, name, key) for key, name in security.items()}


def _beside(path: Path, name: str, key: str) -> str:
    """A file that the cluster file names: a relative path starts from the cluster file's folder."""
    file = (path.parent / Path(name).expanduser()).absolute()
    if not file.is_file():
        raise FileNotFoundError(
            f"{printable(path)} gives {printable(file)} as {key}, and there is no such file; check the path."
        )
    return str(file)


def _reason(error: BaseException) -> str:
    """The first cause, which Dask wraps in vaguer ones."""
    while error.__cause__ is not None and not isinstance(error, ssl.SSLError):
        error = error.__cause__
    return printable(" ".join(str(error).split()).rstrip(".") or "no answer")
