"""Reading versioned files, and writing so that a crash leaves either the old file or the new."""

import contextlib
import json
import os
import shutil
import time
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from simjax._src.util.checks import warn

FilePath = str | os.PathLike[str]
Parsed = TypeVar("Parsed")
_SECONDS_BETWEEN_WRITES = 2.0
_MOST_TIME_WRITING = 0.05


def _beside(target: Path, ending: str) -> Path:
    """A hidden file that belongs to the target. Its name is short, however long that one's is."""
    return target.with_name(f".simjax-{zlib.crc32(os.fsencode(target.name)):08x}.{ending}")


def _copy_rights(source: Path, target: Path) -> None:
    with contextlib.suppress(OSError, AttributeError):  # not every system lets a user do this
        os.chown(target, -1, source.stat().st_gid)
        os.chown(target, source.stat().st_uid, -1)
    with contextlib.suppress(PermissionError):
        shutil.copymode(source, target)


def write_atomically(path: FilePath, content: bytes) -> None:
    """Replace the file's content in one step. It keeps its permissions."""
    target = Path(os.path.realpath(path))
    temporary = _beside(target, f"{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():
                _copy_rights(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(f"Cannot write {os.fspath(path)}: {error.strerror}.") from None
    finally:
        _remove(temporary)


def check_writable(path: FilePath) -> None:
    """Raise now what `write_atomically` would raise after the work, as far as can be told."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or not os.access(target.parent, os.W_OK) or not target.parent.is_dir():
        raise OSError(f"Cannot write {os.fspath(path)}. Name a file in a folder that exists.")


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


class PacedFile:
    """A checkpoint's file, rewritten seldom enough that writing costs little."""

    def __init__(self, path: FilePath, example: str) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file's path, such as {example!r}, not {path!r}.")
        self._path = path
        self._due: float | None = None
        self._held = contextlib.ExitStack()

    def reserve(self) -> None:
        """Keep other runs from the file until `release`; or raise if one has it. A kill ends it."""
        import filelock  # slow to import

        target = Path(os.path.realpath(self._path))
        if not os.access(target.parent, os.W_OK):  # the first write says so
            return
        lock = filelock.FileLock(_beside(target, "lock"), timeout=0, thread_local=False)
        try:
            self._held.enter_context(lock)
        except filelock.Timeout:
            raise ValueError(
                f"The checkpoint {os.fspath(self._path)} is in use by another run. It was left "
                "untouched. Wait for that run to end, or choose another path."
            ) from None
        self._held.callback(_remove, Path(lock.lock_file))  # while it is still held

    def release(self) -> None:
        """Let other runs have the file."""
        self._held.close()

    def write(self, content: Callable[[], bytes], *, only_if_due: bool = False) -> None:
        """Save `content()`. Once one write has worked, a failed one only warns."""
        began = time.monotonic()
        if only_if_due and self._due is not None and began < self._due:
            return
        try:
            write_atomically(self._path, content())
        except OSError as error:
            if self._due is None:
                raise
            warn(f"{error} The search goes on, but the checkpoint is out of date.")
        pause = (time.monotonic() - began) / _MOST_TIME_WRITING
        self._due = began + max(_SECONDS_BETWEEN_WRITES, pause)


def json_bytes(content: Any) -> bytes:
    """Strict JSON, as a line."""
    return (json.dumps(content, allow_nan=False) + "\n").encode()


def read_json(
    path: FilePath, kind: str, version: int, writer: str, parse: Callable[[Any], Parsed]
) -> Parsed:
    """`parse` of a JSON file's content, once its format and version are checked."""
    name = os.fspath(path)
    try:
        content = json.loads(Path(path).read_bytes())
        found = content["format"], content["version"]
        if found == (kind, version):
            return parse(content)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"{name} is damaged, or not from {writer}: {error!r}.") from None
    if found[0] != kind:
        raise ValueError(f"{name} was not written by {writer}: its format is {found[0]!r}.")
    raise ValueError(f"{name} has format version {found[1]}. Upgrade simjax to read it.")
