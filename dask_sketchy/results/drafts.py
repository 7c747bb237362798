"""An output while it is being written, at a path or a URL, and the scratch place that lies with it."""

import json
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from dask_sketchy import atomic
from dask_sketchy.errors import DataError
from dask_sketchy.results import containers, in_netcdf, in_zarr, lazy
from dask_sketchy.results.chunked import Chunked, workers_agree
from dask_sketchy.results.dataset import identity
from dask_sketchy.results.folders import Folder, LocalFolder, Options, UrlFolder, Where, locate
from dask_sketchy.results.in_zarr import METADATA
from dask_sketchy.storage.formats.location import digest
from dask_sketchy.storage.formats.urls import Url
from dask_sketchy.text import printable

_TOKEN = ".token"
_DRAFT = ".dask-sketchy-draft"
_CLAIM = f"{_DRAFT}/claim.json"


@dataclass(frozen=True)
class Scratch:
    """A place where any process may leave files until the output is saved.

    Two are equal only if they are the same place and it has not been cleared in between. A checkpoint records the
    address and the token, and never the credentials.
    """

    address: str
    token: str
    _files: Folder = field(compare=False, repr=False)

    @property
    def folder(self) -> Path | None:
        """The local folder, which is never empty, or None for a URL."""
        return self._files.path if isinstance(self._files, LocalFolder) else None

    def write(self, name: str, data: Any) -> None:
        """The file appears whole, so a task may run twice, even at the same time."""
        self._files.write(name, data)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Any:
        data = b"" if start == stop else self._files.location.read(name, (start, stop))
        if data is None or (stop is not None and len(data) != stop - start):
            raise DataError(
                f"{printable(f'{self.address}/{name}')}, which holds unfinished work, is lost or cut short. "
                "Check that every worker can see it, and run again without the checkpoint if there is one."
            )
        return data


@dataclass(frozen=True)
class Kind:
    """A kind of output. `arrays` lists the arrays of one from its attributes, and fails on any other attributes."""

    name: str
    arrays: Callable[[dict[str, Any]], list[str]]

    def arrays_in(self, where: Path | Url) -> set[str] | None:
        """The arrays of the output that is there, or None if there is no output of this kind."""
        try:
            saved = containers.opened(where)
            return None if saved is None else set(self.arrays(saved.attrs))
        except DataError:
            raise
        except (ImportError, KeyError, TypeError, ValueError):
            return None

    def is_alone_at(self, path: Path) -> bool:
        """A user may have put notes in the folder, or built a larger dataset on an output and kept its attributes."""
        arrays = self.arrays_in(path)
        return arrays is not None and containers.members(path) <= arrays


class Draft(ABC):
    """`resume` names the scratch place of a run that has a checkpoint."""

    as_netcdf = False

    def __init__(self, resume: str | None) -> None:
        self.resume, self.published = resume, False

    @abstractmethod
    def publish(self, arrays: Mapping[str, Chunked], attrs: dict[str, Any], progress: bool = False) -> None:
        """Write the arrays, and put them in the output's place."""

    @abstractmethod
    def is_shared_with_workers(self) -> bool: ...

    @abstractmethod
    def _folder(self, name: str) -> Folder:
        """A folder for unfinished work."""

    @abstractmethod
    def _earlier_tokens(self) -> list[str]:
        """The token of each scratch place that an earlier attempt left."""

    @cached_property
    def scratch(self) -> Scratch:
        token = next(iter(self._earlier_tokens()), None) or uuid.uuid4().hex
        folder = self._folder(f"scratch-{token}")
        folder.write(_TOKEN, token.encode())
        return Scratch(folder.location.name, token, folder)


class _LocalDraft(Draft):
    """It is written in a workspace beside the output, and then renamed."""

    def __init__(self, output: atomic.Output, resume: str | None, as_netcdf: bool) -> None:
        super().__init__(resume)
        self.output, self.as_netcdf = output, as_netcdf

    @contextmanager
    def opened(self) -> Iterator[None]:
        with self.output.workspace(self.resume, self._is_worth_keeping) as self.workspace:
            self._clear_all_but_scratch()
            try:
                yield
            finally:
                self._clear_all_but_scratch()

    def publish(self, arrays: Mapping[str, Chunked], attrs: dict[str, Any], progress: bool = False) -> None:
        # A name of its own keeps out the chunks of an earlier attempt whose workers are still running.
        draft = self.workspace / f"draft-{uuid.uuid4().hex}"
        (containers.write_netcdf if self.as_netcdf else containers.write_zarr)(draft, arrays, attrs, progress)
        self.output.publish(draft)
        self.published = True

    def is_shared_with_workers(self) -> bool:
        return workers_agree(LocalFolder(self.workspace).is_reachable)

    def _folder(self, name: str) -> Folder:
        (self.workspace / name).mkdir(exist_ok=True)
        return LocalFolder(self.workspace / name, durable=self.resume is not None)

    def _earlier_tokens(self) -> list[str]:
        return [path.read_text() for path in self.workspace.glob(f"scratch-*/{_TOKEN}")]

    def _is_worth_keeping(self) -> bool:
        work = (path for path in self.workspace.glob("scratch-*/*") if path.name != _TOKEN)
        return self.resume is not None and not self.published and any(work)

    def _clear_all_but_scratch(self) -> None:
        for path in [*self.workspace.glob("draft-*"), *self.workspace.glob("*.partial")] if self.resume else ():
            with suppress(OSError):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


class _UrlDraft(Draft):
    """It is written in the output's own prefix, since an object store cannot rename.

    The prefix holds an output only while it has a root zarr.json. A claim file lists the names that drafts have used
    there, so that a later run can tell their remains from a user's files. Each run rewrites the claim, which stops any
    earlier run from writing more. New chunks get other keys than those of an earlier output, so that one stays whole
    until only the metadata remains to be written.
    """

    def __init__(self, url: Url, kind: Kind, overwrite: bool, resume: str | None) -> None:
        super().__init__(resume)
        self.url, self.kind, self.overwrite, self.token = url, kind, overwrite, uuid.uuid4().hex
        self.files = self.claimed = UrlFolder(url)
        self.home = f"{_DRAFT}/resumable-{resume}" if resume else f"{_DRAFT}/run-{self.token}"
        self.names: set[str] = set()

    def check(self) -> set[str]:
        """Raise an error unless the prefix may be written. Returns the arrays of the earlier output, if any."""
        with suppress(KeyError, TypeError, json.JSONDecodeError):
            self.names |= set(json.loads(self.url.probe(_CLAIM) or b"")["names"])
        present = self.files.names() - {_DRAFT, *self.names, *containers.LITTER}
        if not present and not self.url.is_file():
            return set()
        earlier = self.kind.arrays_in(self.url) if METADATA in present else None
        recognised = earlier is not None and present <= {METADATA, *earlier}
        atomic.check_replaceable(printable(self.url.name), self.kind.name, recognised, self.overwrite)
        return earlier or set()

    @contextmanager
    def opened(self) -> Iterator[None]:
        self.check()
        self._claim()
        try:
            self._remove_strays()
            self.files.remove([key for key in self.files.files(_DRAFT) if key.startswith(f"{_DRAFT}/run-")])
            yield
        finally:
            with suppress(OSError):  # the next run clears whatever is left
                self._close()

    def publish(self, arrays: Mapping[str, Chunked], attrs: dict[str, Any], progress: bool = False) -> None:
        self.claimed.check_claim()
        earlier = self.check()
        self._refuse_own_source(arrays)
        self.names |= {*earlier, *arrays}
        self._claim()
        other_keys = {name for name in earlier if self._has_usual_keys(name)}
        metadata = in_zarr.write(self.claimed, arrays, attrs, progress, other_keys)
        self.check()
        self.claimed.check_claim()
        self.files.remove([METADATA] if earlier else [])
        for key, data in metadata.items():
            (self.claimed if key == METADATA else self.files).write(key, data)
        self.published = True

    def is_shared_with_workers(self) -> bool:
        return workers_agree(self.claimed.is_reachable)

    def _folder(self, name: str) -> Folder:
        return UrlFolder(self.url.below(f"{self.home}/{name}"))

    def _earlier_tokens(self) -> list[str]:
        tokens = (self.url.probe(f"{self.home}/{name}/{_TOKEN}") for name in sorted(self.files.names(self.home)))
        return [token.decode() for token in tokens if token]

    def _claim(self) -> None:
        claim = json.dumps({"token": self.token, "names": sorted(self.names)}).encode()
        self.claimed.write(_CLAIM, claim)
        self.claimed = UrlFolder(self.url, (_CLAIM, claim))

    def _refuse_own_source(self, arrays: Mapping[str, Chunked]) -> None:
        layers = [
            layer for array in arrays.values() if lazy.is_lazy(array.values) for layer in array.values.dask.layers
        ]
        if (earlier := in_zarr.opened(self.url)) and any(identity(earlier.attrs) in str(layer) for layer in layers):
            raise ValueError(
                f"This result is read lazily from {printable(self.url.name)}, and a failure while replacing that would "
                "lose it. Save it at another address, or load it with lazy=False."
            )

    def _has_usual_keys(self, name: str) -> bool | None:
        """Whether an array's chunks have keys such as `c/0/0`, or None if its metadata cannot be read."""
        data = self.url.probe(f"{name}/{METADATA}")
        with suppress(KeyError, TypeError, ValueError):
            return json.loads(data or b"")["chunk_key_encoding"]["name"] == "default"
        return None

    def _remove_strays(self) -> None:
        """Remove the files, under the names in the claim, that are no part of the output that is there now."""
        whole = self.kind.arrays_in(self.url) or set()
        if not whole and self.url.probe(METADATA) is not None:
            return  # someone has put other data here meanwhile
        for name in self.names & self.files.names():  # a damaged list must not lead out of the prefix
            strays = self.files.files(name)
            if name in whole:
                usual, chunks = self._has_usual_keys(name), [key for key in strays if key != f"{name}/{METADATA}"]
                strays = [key for key in chunks if usual is not None and key.startswith(f"{name}/c") != usual]
            if strays:
                self.claimed.check_claim()
                self.files.remove(strays)
                self.files.prune(name)

    def _close(self) -> None:
        self.claimed.check_claim()
        # After a failure a worker's chunk may still be on its way. A new claim stops the workers, and it stays, so
        # that the next run knows such a chunk for ours.
        if keeps_claim := bool(self.names) and not self.published:
            self.token = uuid.uuid4().hex
            self._claim()
        self._remove_strays()
        keys = [key for key in self.files.files(_DRAFT) if key != _CLAIM]
        if not self.published:
            resumable = (key for key in keys if key.startswith(f"{_DRAFT}/resumable-") and not key.endswith(_TOKEN))
            kept = {tuple(key.split("/")[:2]) for key in resumable}
            keys = [key for key in keys if tuple(key.split("/")[:2]) not in kept]
        # The tokens go first, so that a scratch place that is partly removed is never taken for a whole one.
        self.files.remove([key for key in keys if key.endswith(_TOKEN)])
        self.files.remove([key for key in keys if not key.endswith(_TOKEN)] + [_CLAIM] * (not keeps_claim))
        self.files.prune(_DRAFT if self.files.names() - {_DRAFT} else "")


@dataclass(frozen=True)
class Destination:
    """Where an output is to be saved."""

    where: Where
    kind: Kind
    overwrite: bool
    storage_options: Options = field(default=None, repr=False)

    def check(self) -> None:
        """Raise now what saving would raise later, without disturbing a run that is writing there."""
        draft = self._draft(None)
        draft.check() if isinstance(draft, _UrlDraft) else draft.output.check()

    @contextmanager
    def drafting(self, resume: str | None = None) -> Iterator[Draft]:
        draft = self._draft(None if resume is None else digest([resume])[:16])
        place = locate(self.where, self.storage_options)
        with draft.opened():
            containers.warn_if_misnamed(place.name if isinstance(place, Path) else place.filename)
            yield draft

    def _draft(self, resume: str | None) -> _LocalDraft | _UrlDraft:
        place = locate(self.where, self.storage_options)
        if isinstance(place, Path):
            if as_netcdf := containers.names_netcdf(place.name):
                in_netcdf.library()
            return _LocalDraft(
                atomic.Output(place, self.kind.name, self.kind.is_alone_at, self.overwrite), resume, as_netcdf
            )
        if not place.listable or place._chain.caches or place._chain.container:
            raise ValueError(
                f"Cannot write {printable(place.name)}: web addresses, archives and caches can only be read. "
                "Give a path, or a plain URL such as s3://bucket/name.zarr."
            )
        if containers.names_netcdf(place.filename):
            raise ValueError(
                "A netCDF file cannot be written at a URL; give a local path, or a name that ends in .zarr."
            )
        return _UrlDraft(place, self.kind, self.overwrite, resume)
