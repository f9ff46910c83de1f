"""Keep compiled code in a folder that only its user can enter.

An entry is a zip file. It is put in place at one stroke, so two processes may build it at once, and its checksums
show any damage. Code is loaded from a copy, so that nothing done to an entry can harm a running process.
"""

import atexit
import io
import os
import shutil
import stat
import tempfile
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

__all__ = ["fetch", "store", "unpacked", "workshop"]

_VARIABLE = "TORCH_BOUNDCORR_CACHE"
MAX_BYTES = 200 * 2**20
# A workshop that is this old was left by a process that died.
_ABANDONED_SECONDS = 24 * 3600


def folder() -> Path:
    """If the usual one cannot be made private, one that lasts as long as this process."""
    with suppress(OSError, RuntimeError):
        base = os.environ.get(_VARIABLE) or Path(
            os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torch_boundcorr"
        )
        path = Path(base).absolute() / "models"
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.mkdir(mode=0o700, exist_ok=True)
        if _is_private(path):
            return path
    return _temporary_folder(os.getpid())


def _is_private(path: Path) -> bool:
    """Nobody else may have been able to write in it, or be able to put another in its place."""
    own, parent = path.lstat(), path.parent.stat()
    is_mine = stat.S_ISDIR(own.st_mode) and own.st_uid == os.getuid() and not own.st_mode & 0o077
    is_fixed = parent.st_uid in (0, os.getuid()) and (not parent.st_mode & 0o022 or parent.st_mode & stat.S_ISVTX)
    return bool(is_mine and is_fixed and os.access(path, os.W_OK))


@cache
def _temporary_folder(process: int) -> Path:
    path = tempfile.mkdtemp(prefix="torch_boundcorr-")

    @atexit.register
    def remove() -> None:
        if os.getpid() == process:  # and not a fork of it
            shutil.rmtree(path, ignore_errors=True)

    return Path(path)


@contextmanager
def workshop() -> Iterator[Path]:
    """An empty private folder, which is removed afterwards."""
    with tempfile.TemporaryDirectory(prefix="workshop-", dir=folder(), ignore_cleanup_errors=True) as path:
        yield Path(path)


@contextmanager
def unpacked(archive: bytes) -> Iterator[Path]:
    with workshop() as path:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(path)
        yield path


def fetch(key: str) -> bytes | None:
    """The entry, if it is there and whole."""
    path = folder() / f"{key}.zip"
    try:
        archive = path.read_bytes()
        with zipfile.ZipFile(io.BytesIO(archive)) as entry:
            if entry.comment != _label(key, entry.namelist()) or entry.testzip() is not None:
                return None
        path.touch()  # the entries that were used last stay longest
    except Exception:  # damage can raise nearly anything
        return None
    return archive


def store(key: str, files: list[Path]) -> bytes:
    """Make an entry of files in a workshop, and return it."""
    draft = files[0].with_name("entry.zip")
    with zipfile.ZipFile(draft, "w") as entry:
        for file in files:
            entry.write(file, file.name)
        entry.comment = _label(key, entry.namelist())
    archive = draft.read_bytes()
    with suppress(OSError):
        draft.chmod(0o600)
        draft.replace(folder() / f"{key}.zip")
        _trim()
    return archive


def _label(key: str, names: list[str]) -> bytes:
    return " ".join([key, *names]).encode()


def _trim() -> None:
    entries = [(path.stat(), path) for path in folder().glob("*.zip")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
    for path in folder().glob("workshop-*"):
        if path.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
            shutil.rmtree(path, ignore_errors=True)
