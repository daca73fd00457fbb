"""The last release, from the repository's history, to be run beside the working tree."""

import contextlib
import io
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

RELEASE = "14d6bf115a353698d1ca759fbaf458e4cf6571dd"  # version 0.1.0
ROOT = Path(__file__).parents[1]


@contextlib.contextmanager
def released_source() -> Iterator[str]:
    """A folder that holds the release's `simjax`, and nothing else."""
    command = ["git", "archive", RELEASE, "simjax"]
    packed = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(packed)) as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            (path := Path(folder, member.name)).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(tar.extractfile(member).read())
        yield folder
