"""A study's checkpoint: its JSON format, with what identifies the study added."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax import Array

from simjax._src.comparison.result import FORMAT, VERSION, Comparison, from_content
from simjax._src.driver import fingerprint
from simjax._src.driver.files import FilePath, PacedFile, json_bytes, read_json
from simjax._src.driver.strategy import Strategy
from simjax._src.util.checks import warn


class ProgressFile:
    """Keeps a study's finished runs. Those in a file that is already there join the study."""

    def __init__(
        self, path: FilePath, study: Comparison, routes: dict[tuple[str, str], Any], key: Array
    ) -> None:
        usable = {
            cell: strategy for cell, strategy in routes.items() if isinstance(strategy, Strategy)
        }
        self._study, self._file = study, PacedFile(path, "study.json")
        self._identities = [fingerprint.of_search(strategy, key) for strategy in usable.values()]
        self._identity: dict[str, Any] = {"written by": fingerprint.versions()} | {
            group: [getattr(each, group) for each in self._identities]
            for group in fingerprint.Identity._fields
        }
        self._path = Path(path)

    @contextlib.contextmanager
    def opened(self) -> Iterator["ProgressFile"]:
        """A context in which no other study can use the file."""
        try:
            if jax.process_index() == 0:
                self._file.reserve()
            if self._path.exists():
                self._take_up(self._path)
            self.write()
            yield self
        finally:
            self._file.release()

    def _take_up(self, path: Path) -> None:
        def parsed(content: dict[str, Any]) -> tuple[Comparison, str, list]:
            groups = dict(content["identity"])
            writer = {"written by": groups.pop("written by")}
            cells = [
                dict(zip(groups, row, strict=True)) for row in zip(*groups.values(), strict=True)
            ]
            pairs = zip(self._identities, cells, strict=False)
            found = [ours.differences(saved | writer) for ours, saved in pairs]
            return from_content(content), writer["written by"], found

        saved, writer, found = read_json(path, FORMAT, VERSION, "compare's checkpoint", parsed)
        differences = [
            name
            for name in ("problems", "solvers", "runs", "marks")
            if getattr(saved, name) != getattr(self._study, name)
        ] + [name.partition(" (")[0] for names, _ in found for name in names]
        if differences:
            raise ValueError(
                f"The checkpoint {path} belongs to another study: it differs in "
                f"{', '.join(dict.fromkeys(differences))}. It was left untouched. To resume, "
                "repeat the call that wrote it; else choose another path."
            )
        if any(doubts for _, doubts in found):
            warn(
                f"The checkpoint {path} was written by {writer}, so its runs may "
                "come from other code. Resuming."
            )
        self._study._trials.update(saved._trials)

    def write(self, *, only_if_due: bool = False) -> None:
        """Save the runs so far."""
        if jax.process_index() == 0:
            self._file.write(
                lambda: json_bytes({**self._study._content(), "identity": self._identity}),
                only_if_due=only_if_due,
            )
