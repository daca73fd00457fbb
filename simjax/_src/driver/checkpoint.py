"""The checkpoint file: an .npz of named arrays, one of which is a JSON header."""

import contextlib
import io
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from simjax._src.driver.files import FilePath, PacedFile
from simjax._src.driver.fingerprint import Identity
from simjax._src.engine import processes
from simjax._src.util.checks import warn

FORMAT = "simjax-checkpoint"
VERSION = 2


def _named_leaves(name: str, tree: Any) -> list[tuple[str, Any]]:
    return [(name + jax.tree_util.keystr(path), x) for path, x in jax.tree.leaves_with_path(tree)]


class Checkpoint:
    """One run's checkpoint, as a context. On entry it is reserved, and any content is checked.

    `is_plausible` is asked of the arrays where the header cannot show that the model is the same.
    """

    def __init__(
        self, path: FilePath, identity: Identity, is_plausible: Callable[[dict], bool] = bool
    ) -> None:
        self._file, self.path = PacedFile(path, "run.npz"), Path(path)
        self._identity, self._is_plausible = identity, is_plausible
        self.header: dict[str, Any] = {}
        self.arrays: dict[str, np.ndarray] = {}

    def __enter__(self) -> "Checkpoint":
        try:
            if (content := processes.read_by_first(self._content)) is not None:
                self._read(content)
        except BaseException:
            self._file.release()
            raise
        return self

    def __exit__(self, *details: Any) -> None:
        self._file.release()

    @property
    def version(self) -> int:
        """That of the run to resume; 0 if there is none."""
        return self.header.get("version", 0)

    def _refusal(self, fault: str, fix: str = "Delete it, or choose another path.") -> ValueError:
        return ValueError(f"The checkpoint {self.path} {fault}. It was left untouched. {fix}")

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """A context in which any error means that the file is damaged."""
        try:
            yield
        except Exception as error:  # a damaged zip file can raise nearly anything
            if str(error).startswith(f"The checkpoint {self.path} "):
                raise
            raise self._refusal("is damaged, or is not a simjax checkpoint") from error

    def _content(self) -> bytes | None:
        if self.path.is_dir():
            raise self._refusal("is a folder", "Give a file's path, such as run.npz.")
        self._file.reserve()
        return self.path.read_bytes() if self.path.exists() else None

    def _read(self, content: bytes) -> None:
        with self.reading():
            with np.load(io.BytesIO(content), allow_pickle=False) as file:
                self.arrays = {name: file[name] for name in file.files}
            header = self.header = json.loads(self.arrays["header"].tobytes())
            if header["format"] != FORMAT or type(header["version"]) is not int or self.version < 1:
                raise self._refusal("is not a simjax checkpoint")
            if self.version > VERSION:
                raise self._refusal(f"has format version {self.version}", "Upgrade simjax.")
            differences, doubts = self._identity.differences(header)
        if "model code" in doubts and not (differences or self._is_plausible(self.arrays)):
            differences = ["model code (its history has values that this model does not give)"]
        if differences:
            raise self._refusal(
                f"belongs to another run: it differs in {', '.join(differences)}",
                "To resume, repeat the call that wrote it; else choose another path.",
            )
        if doubts:
            warn(
                f"The checkpoint {self.path} was written by {header['written by']}, and holds too "
                "little to show a small edit of the model or of the solver's options. Resuming."
            )

    def restore(self, name: str, template: Any) -> Any:
        """The saved pytree of this name, which must have the template's shapes and dtypes."""
        leaves = []
        for label, wanted in _named_leaves(name, template):
            saved = self.arrays.get(label)
            if saved is None or (saved.shape, saved.dtype) != (wanted.shape, wanted.dtype):
                raise self._refusal(f"does not fit this run: {label} is missing or misshapen")
            leaves.append(saved)
        return jax.tree.unflatten(jax.tree.structure(template), leaves)

    def write(
        self, content: Callable[[], tuple[Mapping[str, Any], Any]], *, only_if_due: bool = False
    ) -> None:
        """Save what `content` gives: pytrees by name, and notes for the header."""
        if processes.number() == 0:
            self._file.write(lambda: self._packed(*content()), only_if_due=only_if_due)

    def _packed(self, trees: Mapping[str, Any], notes: Any) -> bytes:
        header = {"format": FORMAT, "version": VERSION, **self._identity.as_json(), "notes": notes}
        arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), "u1")}
        for name, tree in trees.items():
            arrays.update(_named_leaves(name, jax.device_get(tree)))
        np.savez(buffer := io.BytesIO(), **arrays)
        return buffer.getvalue()
