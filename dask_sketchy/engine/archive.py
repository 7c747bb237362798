"""Saving trees of dataclasses, containers, numbers and arrays without pickle, so that loading runs no code.

A file is a zip, which gives each member a checksum. It holds `tree.json`, and the arrays as `0.npy`, `1.npy`, ... In
the tree, None, booleans, integers and strings stand for themselves, and anything else is a list that begins with its
kind.
"""

import json
import types
import zipfile
from collections.abc import Callable
from dataclasses import MISSING, fields, is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_sketchy.atomic import whole_file

FORMAT_VERSION = 1
ROUNDING = 256  # arrays within this many ε count as equal, since another BLAS may round differently
_PACKAGE = f"{__name__.partition('.')[0]}."
_SEQUENCES = {"list": list, "tuple": tuple}

Builder = Callable[[str, str, dict[str, Any]], Any]
"""Makes a record from its module, its class's name and its fields."""


class Packed(NamedTuple):
    tree: Any
    arrays: list[np.ndarray]

    def write(self, path: Path) -> None:
        with whole_file(path) as stream, zipfile.ZipFile(stream, "w") as file:
            file.writestr("tree.json", json.dumps({"format_version": FORMAT_VERSION, "tree": self.tree}))
            for number, array in enumerate(self.arrays):
                with file.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    @classmethod
    def read(cls, path: Path) -> "Packed":
        with zipfile.ZipFile(path) as file:
            header = json.loads(file.read("tree.json"))
            if header["format_version"] != FORMAT_VERSION:
                raise ValueError(f"{path} has format version {header['format_version']}.")
            return cls(header["tree"], [_read_array(file, f"{n}.npy") for n in range(len(file.namelist()) - 1)])

    def resembles(self, other: "Packed") -> bool:
        """Whether the two are equal, but for rounding."""
        alike = self.tree == other.tree and len(self.arrays) == len(other.arrays)
        return alike and all(map(_close, self.arrays, other.arrays))


def pack(value: Any) -> Packed:
    """Anything that can be pickled can be packed, and so compared. Only plain data can be unpacked."""
    arrays: list[np.ndarray] = []
    return Packed(_encode(value, arrays), arrays)


def unpack(packed: Packed, build: Builder | None = None) -> Any:
    """Restore a packed value. `build` makes each record, and is `record` by default."""
    return _decode(packed.tree, packed.arrays, build or record)


def nbytes(value: Any) -> int:
    """The bytes in the arrays of a tree."""
    if isinstance(value, dict | list | tuple):
        return sum(map(nbytes, value.values() if isinstance(value, dict) else value))
    return nbytes(_fields(value)) if is_dataclass(value) else getattr(value, "nbytes", 0)


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.ndarray | np.generic | float | complex) and not np.asarray(value).dtype.hasobject:
        arrays.append(np.asarray(value))
        kind = "array" if isinstance(value, np.ndarray) else "scalar" if isinstance(value, np.generic) else "number"
        return [kind, len(arrays) - 1]
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, range):
        return ["range", value.start, value.stop, value.step]
    if isinstance(value, np.dtype):
        return ["dtype", value.str]
    if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType | np.ufunc):
        return ["name", getattr(value, "__module__", None), value.__name__]
    if is_dataclass(value) or (isinstance(value, tuple) and hasattr(value, "_fields")):
        parts = {name: _encode(part, arrays) for name, part in _fields(value).items()}
        return ["record", type(value).__module__, type(value).__name__, parts]
    if isinstance(value, dict):
        return ["dict", *([_encode(key, arrays), _encode(part, arrays)] for key, part in value.items())]
    if isinstance(value, list | tuple):
        return ["list" if isinstance(value, list) else "tuple", *(_encode(part, arrays) for part in value)]
    if isinstance(value, bytes):
        return ["bytes", value.hex()]
    return ["object", _encode(value.__reduce_ex__(4)[:3], arrays)]


def _decode(node: Any, arrays: list[np.ndarray], build: Builder) -> Any:
    match node:
        case None | int() | str():
            return node
        case ["array", number]:
            return arrays[number]
        case ["scalar", number]:
            return arrays[number][()]
        case ["number", number]:
            return arrays[number].item()
        case ["range", *bounds]:
            return range(*bounds)
        case ["dtype", name]:
            return np.dtype(name)
        case ["list" | "tuple" as kind, *parts]:
            return _SEQUENCES[kind](_decode(part, arrays, build) for part in parts)
        case ["dict", *pairs]:
            return {_decode(key, arrays, build): _decode(part, arrays, build) for key, part in pairs}
        case ["record", module, name, parts]:
            return build(module, name, {field: _decode(part, arrays, build) for field, part in parts.items()})
    raise ValueError(f"A {node[0]!r} is not plain data.")


def _fields(value: Any) -> dict[str, Any]:
    """A dataclass's field with compare=False is not packed, so it may change without discarding saved work."""
    names = [field.name for field in fields(value) if field.compare] if is_dataclass(value) else value._fields
    return {name: getattr(value, name) for name in names}


def record(module: str, name: str, parts: dict[str, Any]) -> Any:
    """Rebuild one of this package's dataclasses or named tuples. A field that was not saved must have a default."""
    ours = module.startswith(_PACKAGE) and "__" not in module
    cls: Any = getattr(import_module(module), name) if ours else None
    if isinstance(cls, type) and issubclass(cls, tuple) and set(getattr(cls, "_fields", ())) == set(parts):
        return cls(**parts)
    if is_dataclass(cls):
        parts = {field.name: field.default for field in fields(cls) if field.default is not MISSING} | parts
    if not is_dataclass(cls) or {field.name for field in fields(cls)} != set(parts):
        raise ValueError(f"{module}.{name} with {sorted(parts)} is not a record of this release.")
    instance: Any = object.__new__(cls)  # type: ignore[arg-type]
    for field, part in parts.items():
        object.__setattr__(instance, field, part)
    return instance


def _read_array(file: zipfile.ZipFile, name: str) -> np.ndarray:
    with file.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # the checksum is tested at a member's end
            raise ValueError(f"{name} is longer than its header says.")
    return array


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    if (a.shape, a.dtype) != (b.shape, b.dtype):
        return False
    if a.dtype.kind not in "fc":
        return np.array_equal(a, b)
    largest = np.abs(a).max(initial=0, where=np.isfinite(a))
    return np.allclose(a, b, rtol=0, atol=ROUNDING * np.finfo(a.dtype).eps * largest, equal_nan=True)
