"""Cluster files: YAML that names one of Dask's cluster classes, and gives it plain values only."""

import difflib
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from dask_sketchy.text import printable

LARGEST_FILE = 2**18


class Kind(NamedTuple):
    """What a value must be."""

    wanted: str
    fits: Callable[[Any], object]


def _matching(wanted: str, pattern: str) -> Kind:
    return Kind(wanted, lambda value: isinstance(value, str) and re.fullmatch(pattern, value))


def _either(wanted: str, *kinds: Kind) -> Kind:
    return Kind(wanted, lambda value: any(kind.fits(value) for kind in kinds))


def _list_of(wanted: str, kind: Kind) -> Kind:
    return Kind(wanted, lambda value: isinstance(value, list) and all(map(kind.fits, value)))


FLAG = Kind("true or false", lambda value: isinstance(value, bool))
WHOLE = Kind("a whole number", lambda value: type(value) is int and value >= 0)
COUNT = Kind("a whole number above 0", lambda value: type(value) is int and value > 0)
NUMBER = Kind("a number", lambda value: type(value) in (int, float) and value >= 0)
AMOUNT = _either("an amount such as 4GB or 60s", NUMBER, _matching("", r"auto|[\d.e]+ ?[A-Za-z]*"))
LINE = _matching("one line of text, saved as UTF-8", r"[^\x00-\x1f\ufffd]+")
# SSH and job scripts hand these to a shell, unquoted.
WORD = _matching("text without spaces or shell syntax", r"([\w@%+=:,./~\[\]\\-]|\$\w|\$\{\w+\})+")
PYTHON = _matching("the path of a Python interpreter", r"([\w.~:/\\-]*[/\\])?python[\d.]*(\.exe)?")
PORT = _either("a port, or a range such as 9000:9100", WHOLE, _matching("", r"\d+:\d+"))

Schema = dict[str, Any]
"""For each key, its Kind, or the Schema of its section."""

_ROLES = ("client", "scheduler", "worker")
_SECURITY: Schema = {
    "tls_ca_file": LINE,
    **{f"tls_{role}_{part}": LINE for role in _ROLES for part in ("cert", "key")},
}
_NETWORK: Schema = {"host": WORD, "interface": WORD, "protocol": WORD}
_SCHEDULER: Schema = _NETWORK | {
    "port": WHOLE,
    "dashboard": FLAG,
    "dashboard_address": WORD,
    "contact_address": WORD,
    "scheduler_file": WORD,
    "idle_timeout": AMOUNT,
    "allowed_failures": WHOLE,
}
_WORKER: Schema = {"memory_limit": AMOUNT, "local_directory": WORD, "death_timeout": AMOUNT}
_JOB_QUEUE: Schema = {
    **dict.fromkeys(("cores", "processes", "job_cpu"), COUNT),
    **dict.fromkeys(("memory", "job_mem", "death_timeout"), AMOUNT),
    **dict.fromkeys(("name", "job_name", "queue", "account", "interface", "protocol"), WORD),
    **dict.fromkeys(("local_directory", "log_directory", "shared_temp_directory"), WORD),
    **dict.fromkeys(("job_extra_directives", "job_directives_skip"), _list_of("a list of lines", LINE)),
    "n_workers": COUNT,
    "walltime": _matching('a time such as "01:30:00"', r"[\d:-]+"),
    "resource_spec": LINE,
    "python": PYTHON,
    "scheduler_options": _SCHEDULER,
    "security": dict.fromkeys(_SECURITY, WORD),
}
JOB_QUEUES = ("SLURMCluster", "PBSCluster", "SGECluster", "LSFCluster")

# Keys are allowed by name, because each class also takes others that import modules or run commands.
CLASSES: dict[str, Schema] = {
    "LocalCluster": _NETWORK
    | _WORKER
    | {
        "name": LINE,
        "n_workers": COUNT,
        "threads_per_worker": COUNT,
        "processes": Kind("true (for threads, use no cluster)", lambda value: value is True),
        "local_directory": LINE,
        "scheduler_port": WHOLE,
        "dashboard_address": WORD,
        "scheduler_kwargs": _SCHEDULER,
        "security": _SECURITY,
    },
    "SSHCluster": {
        "hosts": _list_of("a list of host names", WORD),
        "remote_python": _either(PYTHON.wanted, PYTHON, _list_of("", PYTHON)),
        "connect_options": {
            "username": WORD,
            "port": COUNT,
            "client_keys": _list_of("a list of paths", LINE),
            "known_hosts": LINE,
            "connect_timeout": AMOUNT,
        },
        "scheduler_options": _SCHEDULER,
        "worker_options": _NETWORK
        | _WORKER
        | {"n_workers": COUNT, "nthreads": COUNT, "port": PORT, "worker_port": PORT},
        "security": dict.fromkeys(_SECURITY, WORD),
    },
    **dict.fromkeys(JOB_QUEUES, _JOB_QUEUE),
    "Client": {"address": WORD, "scheduler_file": LINE, "timeout": AMOUNT, "security": _SECURITY},
}
_SETTINGS: Schema = {
    "memory": AMOUNT,
    "task_size": AMOUNT,
    "retries": WHOLE,
    "connect_timeout": AMOUNT,
    "worker_timeout": AMOUNT,
}
_CODE = re.compile("preload|plugin|prologue|command|shebang|extra_args|_cl(as)?s$|^env|^config$")


@dataclass(frozen=True)
class ClusterFile:
    """The class that a file names, its keyword arguments, and the `sketchy` settings that go with it."""

    path: Path
    cls: str
    options: dict[str, Any]
    settings: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "ClusterFile":
        try:
            document = _parse(path)
            if document.get("kind") == "DaskCluster":
                raise ValueError("it is for Kubernetes. Start it with kubectl apply, and give its scheduler's address.")
            sections = _checked(document, CLASSES | {"sketchy": _SETTINGS}, "")
            settings = sections.pop("sketchy", {})
            if len(sections) != 1:
                raise ValueError(f"it names {len(sections)} classes; name one of {', '.join(CLASSES)}.")
        except ValueError as error:
            raise ValueError(f"Cannot use the cluster file {printable(path)}: {error}") from None
        ((name, options),) = sections.items()
        return cls(path, name, options, settings)


class _Loader(yaml.SafeLoader):
    """Loads plain data. Unlike YAML's own loader, it refuses a repeated key, and does not read 1:30:00 as 5400."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"{key.value!r} is given twice", key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_whole(self, node: yaml.ScalarNode) -> int | str:
        return node.value if ":" in node.value else self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole)


def _parse(path: Path) -> dict[Any, Any]:
    with path.open("rb") as stream:
        content = stream.read(LARGEST_FILE + 1)
    if len(content) > LARGEST_FILE:
        raise ValueError(f"it is larger than {LARGEST_FILE} bytes; give a YAML file that describes a cluster.")
    # Another code page does no harm in a comment, and is refused in a value. Web pages indent with U+00A0.
    text = content.decode(json.detect_encoding(content), "replace").replace("\xa0", " ")
    try:
        document = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        where = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise ValueError(f"{where}{printable(error.problem)}. Write plain YAML.") from None
    except (yaml.YAMLError, RecursionError):
        raise ValueError("it is not YAML text; save it as UTF-8.") from None
    if not isinstance(document, dict):
        raise ValueError(f"it names no class; begin with one of {', '.join(CLASSES)}, and a colon.")
    return document


def _checked(section: Any, schema: Schema, where: str) -> dict[str, Any]:
    """The section with its keys spelled as keywords: Dask's own configuration files use hyphens."""
    if not isinstance(section, dict | None):
        raise ValueError(f"{where[:-1]} must be a section, with its keys on indented lines below it.")
    checked: dict[str, Any] = {}
    for given, value in (section or {}).items():
        key, shown = str(given).replace("-", "_"), f"{where}{printable(given)}"
        if key not in schema:
            raise ValueError(_unknown(key, shown, schema))
        if isinstance(kind := schema[key], dict):
            checked[key] = _checked(value, kind, f"{shown}.")
        elif value is None or kind.fits(value):
            checked[key] = value
        else:
            found = "" if isinstance(value, list | dict) else f", not {value!r}"
            raise ValueError(f"{shown} must be {kind.wanted}{found}.")
    return {key: value for key, value in checked.items() if value is not None}


def _unknown(key: str, shown: str, schema: Schema) -> str:
    if _CODE.search(key):
        return (
            f"{shown} would run code, which a cluster file may not. Set it in Dask's own configuration "
            "(~/.config/dask), or start the cluster yourself and give its address."
        )
    if close := difflib.get_close_matches(key, schema, 1):
        return f"{shown} is not a known key; did you mean {close[0]}?"
    return f"{shown} is not a known key; the keys are {', '.join(schema)}."
