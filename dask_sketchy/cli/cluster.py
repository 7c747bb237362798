"""The arguments that choose a cluster, shared by the commands that use one."""

import argparse
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client


def add_cluster_arguments(parser: argparse.ArgumentParser, required: bool = False) -> None:
    where = parser.add_argument_group("cluster").add_mutually_exclusive_group(required=required)
    where.add_argument("--scheduler", metavar="ADDRESS", help="a running scheduler, such as tcp://head:8786")
    where.add_argument("--cluster", metavar="FILE", help="a cluster file, such as cluster_configs/local.yaml")


@contextmanager
def cluster_client(args: argparse.Namespace, start: bool = True) -> "Iterator[Client | None]":
    """The Client that the arguments ask for, if any. Without `start`, its scheduler must be running already."""
    where = args.cluster if args.scheduler is None else args.scheduler
    if where is None:
        yield None
        return
    from dask_sketchy.engine.cluster.connect import connection, target

    file = target(where)
    if file.cls != "Client" and not start:
        raise ValueError(
            f"{where} starts a {file.cls}, which would end with this command. Give the address of a running "
            "scheduler, or a cluster file that names Client."
        )
    if file.cls == "LocalCluster" and not args.traceback:
        file.options["silence_logs"] = logging.CRITICAL  # its workers write to this terminal
    with nullcontext() if args.traceback else _quiet(), connection(file) as client:
        if file.cls != "Client" and find_spec("bokeh"):
            print(f"dask-sketchy: dashboard at {client.dashboard_link}", file=sys.stderr)
        yield client


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Dask's logs and its warnings: what matters reaches the user as one error."""
    logging.disable(logging.CRITICAL)
    warnings.filterwarnings("ignore", module="distributed")
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
