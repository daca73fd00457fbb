"""Writing a file so that a crash leaves either the old one or the new one."""

import os
import uuid
from pathlib import Path

FilePath = str | os.PathLike[str]


def write_atomically(path: FilePath, content: bytes) -> None:
    """Replace the file's content in one step."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(f"Cannot write {os.fspath(path)}: {error.strerror}.") from None
    finally:
        if temporary.exists():
            temporary.unlink()
