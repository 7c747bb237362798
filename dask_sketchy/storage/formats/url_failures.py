"""What a failed request means. Each of fsspec's file systems has exceptions of its own."""

import ftplib
import tarfile
import zipfile
from enum import Enum, auto

_PERMANENT = (
    AttributeError,
    FileNotFoundError,
    IsADirectoryError,
    LookupError,
    NotADirectoryError,
    TypeError,
    ValueError,
    ftplib.error_perm,
    tarfile.TarError,
    zipfile.BadZipFile,
)


class Failure(Enum):
    ABSENT = auto()
    """There is no such file."""
    REFUSED = auto()
    """The request is not allowed, or the file system has no way to answer it."""
    TRANSIENT = auto()
    """Another attempt may succeed."""
    PERMANENT = auto()


def diagnose(error: BaseException) -> tuple[Failure, BaseException]:
    """The kind of failure, and the exception that describes it best."""
    if type(error).__name__ == "ReferenceNotReachable" and error.__cause__:
        kind, _ = diagnose(error.__cause__)
        return Failure.PERMANENT if kind is Failure.ABSENT else kind, error  # the reference says that there is data
    if isinstance(error, FileNotFoundError):
        # fsspec raises this for many a failed request, with the real failure as its cause.
        cause = error.__cause__
        return diagnose(cause) if cause and _is_from_transport(cause) else (Failure.ABSENT, error)
    if isinstance(status := getattr(error, "status", None), int):
        if status in (408, 425, 429) or status >= 500:
            return Failure.TRANSIENT, error
        return {403: Failure.REFUSED, 404: Failure.ABSENT}.get(status, Failure.PERMANENT), error
    if isinstance(error, PermissionError | NotImplementedError):
        return Failure.REFUSED, error
    login = any(word in type(error).__name__ for word in ("Credentials", "Authentication"))
    return Failure.PERMANENT if login or isinstance(error, _PERMANENT) else Failure.TRANSIENT, error


def is_absence(error: BaseException) -> bool:
    return diagnose(error)[0] is Failure.ABSENT


def _is_from_transport(error: BaseException) -> bool:
    return isinstance(error, OSError | EOFError | ftplib.Error) or type(error).__module__.startswith("aiohttp")
