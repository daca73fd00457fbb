"""The store on disk: machine code and PTX, under a digest of all that they were made from.

An entry will be run, so only a folder that nobody else can write to is used. Each is written whole
under another name and then renamed, and starts with a checksum. So processes need no locks, and
whatever goes wrong costs only a compilation.
"""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import platformdirs

VARIABLE = "SIMJAX_CACHE"
MOST_BYTES = 2**29
_SHELVES = 64  # subfolders with equal shares of that, so that a write lists few files


def folder(name: str) -> Path | None:
    """The user's own folder of this name in the store; None if there is none to be trusted."""
    asked = os.environ.get(VARIABLE)
    if asked in ("off", "0"):
        return None
    try:
        root = Path(asked).expanduser() if asked else platformdirs.user_cache_path("simjax")
        root.mkdir(0o700, parents=True, exist_ok=True)
        (own := root / name).mkdir(0o700, exist_ok=True)
        return own if _is_ours(root, 0o022) and _is_ours(own, 0o077) else None
    except (OSError, RuntimeError):  # the second where there is no home
        return None


def _is_ours(path: Path, forbidden: int) -> bool:
    status = path.stat()
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & forbidden)


def kept(sources: Iterable[str], make: Callable[[], bytes]) -> bytes:
    """`make()`, or what it gave for the same sources before."""
    if (root := folder("kernels")) is None:
        return make()
    name = hashlib.sha256("\0".join(sources).encode()).digest()
    path = root / f"{name[0] % _SHELVES:02}" / name.hex()
    with contextlib.suppress(OSError):
        entry = path.read_bytes()
        if entry[:32] == _checksum(name, entry[32:]):
            with contextlib.suppress(OSError):
                os.utime(path)
            return entry[32:]
    content = make()
    with contextlib.suppress(OSError):
        _write(path, _checksum(name, content) + content)
    return content


def _checksum(name: bytes, content: bytes) -> bytes:
    return hashlib.sha256(name + content).digest()


def _write(path: Path, entry: bytes) -> None:
    """Add an entry, and remove those of its shelf that were used longest ago and no longer fit."""
    path.parent.mkdir(0o700, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        file.write(entry)
    os.replace(file.name, path)
    statuses, room = {}, MOST_BYTES // _SHELVES
    for each in path.parent.iterdir():
        with contextlib.suppress(FileNotFoundError):  # another process came first
            statuses[each] = each.stat()
    for each in sorted(statuses, key=lambda each: -statuses[each].st_mtime_ns):
        room -= statuses[each].st_size
        if room < 0:
            each.unlink(missing_ok=True)
