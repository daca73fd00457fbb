"""What a problem asks of its model's outputs beyond a mean, and samples of those outputs."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.host import collect, summarize
from simjax._src.engine.objective import Objective
from simjax._src.problem.constraints.stochastic import Report, Stochastic
from simjax._src.problem.risk import Expectation, Risk
from simjax._src.stats.estimate import Estimate
from simjax._src.stats.samples import Draws, Rows, Sample
from simjax._src.util.checks import one_of

_MOST_NUMBERS = 2**25  # in a sample that the host holds


class Output(NamedTuple):
    """One of the model's outputs."""

    name: str | None
    place: int
    size: int


class Judged(NamedTuple):
    """A decision on fresh replications."""

    value: Estimate
    first_nonfinite: int
    reports: tuple[Report, ...]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Demands:
    """An objective and stochastic constraints, with the outputs that they read."""

    goal: Risk
    constraints: tuple[Stochastic, ...]
    outputs: tuple[Output, ...]

    @classmethod
    def of(cls, flat: Objective, goal: Risk, constraints: Sequence[Stochastic]) -> "Demands":
        """The demands, checked against the model whose `flat` output the goal reads."""
        shapes = flat.model.program.outputs
        leaves, structure = jax.tree.flatten(shapes)
        places, found = (
            {goal.output: flat.output},
            jax.tree.unflatten(structure, range(len(leaves))),
        )
        for constraint in constraints:
            if not isinstance(shapes, Mapping):
                raise ValueError(
                    f"{constraint!r} names an output, but the model does not return a dict. Return "
                    "a dict of outputs, and name the objective with objective=."
                )
            for name in constraint._names:
                places[name] = found[one_of("output", name, map(str, shapes))]
                if not isinstance(places[name], int) or not leaves[places[name]].size:
                    raise ValueError(f"The output {name!r} must be a number or one array of them.")
            constraint._check_entries(sum(leaves[places[n]].size for n in constraint._names))
        outputs = (Output(name, at, math.prod(leaves[at].shape)) for name, at in places.items())
        return cls(goal, tuple(constraints), tuple(outputs))

    @property
    def is_plain(self) -> bool:
        """Whether there is only a mean to optimize."""
        return isinstance(self.goal, Expectation) and not self.constraints

    def most_replications(self, coordinates: int = 0) -> int:
        """The largest sample, with slopes in so many coordinates, that is worth its memory."""
        return max(_MOST_NUMBERS // sum(each.size for each in self.outputs) // (coordinates + 1), 2)

    def task(self, flat: Objective, point: Any, slopes: bool) -> Partial:
        """The engine's task of the outputs' entries, each followed by its slopes if asked for."""
        task = _entries_and_slopes if slopes else _entries_alone
        return Partial(task, Demands(Expectation(), (), self.outputs), flat, point)

    def sample(self, flat: Objective, point: Any, key: Any, n: int, slopes: bool = False) -> Sample:
        """Run `n` replications at a flat point."""
        rows = collect(self.task(flat, point, slopes), key, n).astype(float)
        parts = np.split(rows, np.cumsum([each.size for each in self.outputs])[:-1], 1)
        return {
            output.name: Draws(part[..., 0], part[..., 1:])
            for output, part in zip(self.outputs, parts, strict=True)
        }

    def goal_rows(self, sample: Sample, sign: int) -> Rows:
        """The rows whose largest is to be least."""
        return self.goal._rows(sample[self.goal.output].scaled(sign), sign)

    def judge(
        self, flat: Objective, sign: int, point: Any, key: Any, n: int, level: float = 0.95
    ) -> Judged:
        """The objective and the constraints at a flat point."""
        if self.is_plain:
            found = summarize(flat.task(point), key, n)
            value = Estimate(found.mean, found.stderr, n, found.nonfinite)
            return Judged(value, found.first_nonfinite, ())
        sample = self.sample(flat, point, key, n)
        losses, spoiled = sample[self.goal.output].scaled(sign), spoiled_in(sample)
        finite = np.isfinite(losses.values).all()
        loss, error = np.array(self.goal._estimated(losses, sign) if finite else [np.nan] * 2)
        return Judged(
            Estimate(sign * loss, error, n, int(spoiled.sum())),
            int(spoiled.argmax()),
            tuple(each._report(sample, level) for each in self.constraints),
        )


def spoiled_in(sample: Sample) -> np.ndarray:
    """Which replications have a value that is not finite."""
    return ~np.all([np.isfinite(draws.values).all(1) for draws in sample.values()], 0)


def _entries(demands: Demands, flat: Objective, point: Array, key: Array) -> Array:
    leaves = jax.tree.leaves(flat.model(flat.decision(point), key))
    return jnp.concatenate([leaves[each.place].ravel() for each in demands.outputs])


def _entries_alone(demands: Demands, flat: Objective, point: Array, key: Array) -> Array:
    return _entries(demands, flat, point, key)[:, None]


def _entries_and_slopes(demands: Demands, flat: Objective, point: Array, key: Array) -> Array:
    program, count = flat.model.program, sum(each.size for each in demands.outputs)
    cheaper = len(point) > 8 * count and not (
        "while" in program.primitives or program.has_long_scan
    )
    backwards = cheaper or "custom_vjp_call" in program.primitives
    jacobian = jax.jacrev if backwards else jax.jacfwd
    differentiated = jacobian(lambda at: (_entries(demands, flat, at, key),) * 2, has_aux=True)
    slopes, values = differentiated(point)
    return jnp.concatenate([values[:, None], slopes], 1)
