"""Writing a file whole or not at all."""

import os
import reprlib
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .errors import RCAError

PathLike = str | os.PathLike[str]
READ_ONLY_SUFFIXES = (".zip", ".Z")  # astropy takes them for compressions that it cannot write


class OutputExistsError(RCAError, FileExistsError):
    """The output is already there. Also an `OSError`, as astropy's writers raise."""


def as_path(path: PathLike) -> Path:
    """Return a path with its ~ expanded, unless no file can have that name."""
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else ""
    if not name or "\0" in name:
        raise RCAError(f"{reprlib.repr(path)} is not a file name. Give one.")
    return Path(os.path.expanduser(name))


def check_output(path: PathLike, overwrite: bool) -> Path:
    """Refuse a path that cannot or may not be written, before any work is spent on it."""
    named = as_path(path)
    with _writing(named):
        if named.is_dir() or os.fspath(path).endswith(os.sep):
            raise RCAError(f"{path} is a folder. Give the name of a file.")
        if named.suffix in READ_ONLY_SUFFIXES:
            raise RCAError(f"Cannot write {path} in that compression. End it in .fits or .gz.")
        if named.exists() and not overwrite:
            raise OutputExistsError(
                f"{named} already exists. Choose another name, or `overwrite=True`."
            )
        target = Path(os.path.realpath(named))
        if os.path.lexists(target) and not target.is_file():
            raise RCAError(f"{named} is not a regular file. Choose another name.")
        if not target.parent.is_dir():
            raise RCAError(
                f"The folder {target.parent} does not exist. Create it, or choose another."
            )
        # Only a trial shows a read-only disk, or a name that the file system does not take.
        with tempfile.TemporaryDirectory(prefix=".rca-", dir=target.parent) as folder:
            Path(folder, named.name).touch()
    return named


def identity(given: Any) -> object:
    """Return what is the same for all the names of one file, as on a disk that ignores case."""
    if not isinstance(given, str | os.PathLike):
        return id(given)
    with suppress(OSError):
        if (found := as_path(given).stat()).st_ino:
            return found.st_dev, found.st_ino
    return os.path.realpath(as_path(given))


def check_outputs(outputs: Sequence[Any], read: Sequence[Any], overwrite: bool) -> None:
    """Refuse, before any work, outputs that exist, repeat or would replace a file that is read."""
    taken = set(map(identity, filter(None, read)))
    for output in (output for output in outputs if output is not None):
        if identity(output) in taken:
            raise RCAError(f"{output} is also an input or another output. Choose another name.")
        taken.add(identity(output))
        check_output(output, overwrite)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OutputExistsError:
        raise
    except (OSError, UnicodeEncodeError) as error:
        raise RCAError(
            f"Cannot write {path}: {getattr(error, 'strerror', None) or error}. "
            "Check the name, and the folder's permissions and free space."
        ) from error


@contextmanager
def atomic_path(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path to write, which replaces ``path`` only if the block succeeds."""
    named = check_output(path, overwrite)
    target = named.resolve()  # write through a link, not over it
    # A scratch folder lets the file keep its name, from which writers infer the format.
    with _writing(named), tempfile.TemporaryDirectory(prefix=".rca-", dir=target.parent) as folder:
        scratch = Path(folder, named.name)
        yield scratch
        with scratch.open("rb+") as stream:
            os.fsync(stream.fileno())
        if check_output(target, overwrite).exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
