"""A method's work as a number of rounds, which run in one call or between checkpoints."""

import abc
import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from simjax._src.driver import fingerprint as identity
from simjax._src.driver.checkpoint import Checkpoint
from simjax._src.driver.files import FilePath
from simjax._src.driver.run import next_count
from simjax._src.engine import traced
from simjax._src.engine.compiling import compiled, finished
from simjax._src.jaxpr.fingerprint import afresh, fingerprint
from simjax._src.model.causes import marks_in
from simjax._src.model.python_code import source_digest
from simjax._src.sequential.method import Criterion, Found, Method
from simjax._src.sequential.processes import Simulator


class Rounds(NamedTuple):
    """A loop."""

    count: Any
    advance: Callable[[Array, Any], Any]  # from a round's number and the carry, the next carry
    first: Any
    finish: Callable[[Any], Any] = lambda carry: carry
    is_light: bool = False  # whether it should be one native loop

    def between(self, start: Any, stop: Any, carry: Any) -> Any:
        """The carry after these rounds."""

        def loop() -> Any:
            return lax.fori_loop(start, stop, self.advance, carry)

        return traced.natively(loop) if self.is_light else loop()

    def then(self, finish: Callable[[Any], Any]) -> "Rounds":
        """The loop with this finish."""
        return self._replace(finish=finish)

    def whole(self) -> Any:
        """What all the rounds come to."""
        return self.finish(self.between(0, self.count, self.first))


@dataclasses.dataclass(frozen=True, kw_only=True)
class InRounds(Method):
    """A method that can stop after any round, and go on later."""

    @abc.abstractmethod
    def _rounds(self, mdp: Simulator, criterion: Criterion, key: Array, size: Any) -> Rounds:
        """The work, traced. It finishes with a `Found`."""

    def _size(self, mdp: Simulator, criterion: Criterion, budget: int) -> Any:
        """What the rounds need to know of the budget. The code is compiled for a Python int."""
        return np.int32(budget)

    def _run(self, mdp: Simulator, criterion: Criterion, key: Array, budget: int) -> Found:
        size = self._size(mdp, criterion, budget)
        return _whole[isinstance(size, int)](self, criterion, size, mdp, key)


def _whole_traced(method: InRounds, criterion: Criterion, size: Any, mdp: Any, key: Array) -> Found:
    return method._rounds(mdp, criterion, key, size).whole()


_whole = {
    False: compiled(_whole_traced, (0, 1), follows_edits=True),
    True: compiled(_whole_traced, (0, 1, 2), follows_edits=True),
}


def with_checkpoint(
    path: FilePath, method: InRounds, mdp: Simulator, criterion: Criterion, key: Array, budget: int
) -> Found:
    """What the method finds, from the round that the file holds. Ctrl-C saves before it ends."""
    size = method._size(mdp, criterion, budget)

    def rounds(mdp: Simulator, key: Array) -> Rounds:
        return method._rounds(mdp, criterion, key, size)

    whole = rounds(mdp, key)
    position, count = (np.int32(0), jax.tree.map(np.asarray, whole.first)), int(whole.count)
    with afresh():
        jitted = jax.jit(lambda mdp, key, *rest: rounds(mdp, key).between(*rest))
        onward = jitted.trace(mdp, key, position[0], *position)
        code = {"process code or solver options": fingerprint(onward.jaxpr).digest[:16]}
    settings = {
        "solver": method.name,
        "precision": str(jax.numpy.result_type(float)),
        "objective": "{}, discount {}, horizon {}".format(*criterion),
        "process data": identity.digest(jax.tree.leaves(mdp)),
        "key": identity.digest([key]),
        "budget": str(budget),
    }
    source = identity.options_digest(method, source_digest(mdp, containers=True))
    own = identity.Identity(
        settings, code, dict.fromkeys(code, source), bool(marks_in(onward.jaxpr))
    )
    with Checkpoint(path, own) as file:
        position = file.restore("learner", position) if file.version else position
        run, stride = onward.lower().compile(), 1
        try:
            while (start := position[0]) < count:
                file.write(lambda: ({"learner": position}, None), only_if_due=True)  # noqa: B023
                began, stop = time.monotonic(), np.int32(min(int(start) + stride, count))
                position = stop, finished(lambda: run(mdp, key, start, stop, position[1]))  # noqa: B023
                stride = next_count(stride, began)
        finally:
            file.write(lambda: ({"learner": position}, None))
    return whole.finish(jax.tree.map(jax.numpy.asarray, position[1]))
