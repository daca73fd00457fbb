"""The step of all stochastic approximation: x <- project(x - gain * gradient)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.means import Means
from simjax._src.solvers.approximation.constants import Constants
from simjax._src.solvers.approximation.divergence import Watch
from simjax._src.solvers.approximation.outputs import Output, Visit
from simjax._src.solvers.approximation.retreats import Caution, Halving
from simjax._src.solvers.gradient_based import Gradients
from simjax._src.solvers.state import Outcome
from simjax._src.util.arrays import choose


class Setup(NamedTuple):
    """What is fixed before the first step. The recursion's units are those of its constants."""

    lengths: Array  # each coordinate's natural length, which is one unit of the flat problem
    constants: Constants
    steps: Array
    batch: Array

    @property
    def count(self) -> Array:  # type: ignore[override]
        """The number of steps, as a float."""
        return self.steps.astype(self.lengths.dtype)

    @property
    def step_noise(self) -> Array:
        """The noise in one step's gradient."""
        return self.constants.noise / jnp.sqrt(self.batch).astype(self.lengths.dtype)

    @property
    def convexity(self) -> Array:
        """The least curvature, or else the least that so many steps can make use of."""
        return jnp.maximum(self.constants.convexity, self.constants.lipschitz / self.count**0.5)

    def within(self, flat: FlatProblem) -> FlatProblem:
        """The flat problem in the recursion's units."""
        objective = dataclasses.replace(flat.objective, scale=flat.objective.scale / self.lengths)
        start, low, high = (each * self.lengths for each in flat[1:4])
        return flat._replace(objective=objective, start=start, low=low, high=high)


class Iterates(NamedTuple):
    """The state of a recursion."""

    gradients: Gradients
    setup: Setup
    start: Array
    taken: Array
    point: Array
    last_good: Array
    baseline: Array
    retreat: Halving | Caution
    rule: Any
    output: Any
    escapes: Array | None  # from expanding bounds
    watch: Watch | None  # for divergence
    own: Any = None  # what else a method keeps

    @property
    def diverged(self) -> Any:
        """Whether the gain has proved too large."""
        return self.watch is not None and self.watch.diverged


class Parts(NamedTuple):
    """What makes a recursion the method that it is."""

    # The means of the value and the gradient, and what else the rule is told, from a batch.
    gradient: Callable[[Iterates, Array, Any], tuple[Means, dict[str, Any]]]
    calls: int  # for each replication of the batch
    rule: optax.GradientTransformationExtraArgs  # which holds the gain
    project: Callable[[Iterates, Array], tuple[Array, Any]]  # the new point, and the escapes
    iterate: Callable[[Iterates], Array]  # the point that the output rule sees
    output: Output


def sa_step(parts: Parts, flat: FlatProblem, search: Iterates, key: Array, batch: Any) -> Outcome:
    """Estimate the gradient, move by the rule, project, and update the answer."""
    point, lengths, retreat = search.point, search.setup.lengths, search.retreat
    found, told = parts.gradient(search, key, batch)
    value, gradient = found.mean
    move, rule = parts.rule.update(gradient, search.rule, point, value=value, **told)
    moved, escapes = parts.project(search, point + retreat.damped(move))

    visit = Visit(parts.iterate(search), search.taken, search.setup.steps, key)
    is_last, made = search.taken + 1 >= search.setup.steps, (moved - point) / lengths
    ahead = search._replace(
        point=moved,
        last_good=point,
        baseline=value,
        retreat=retreat.after(made),
        rule=jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), rule, search.rule),
        output=parts.output._after(search.output, visit),
        escapes=escapes,
        watch=search.watch and search.watch.after(made, is_last),
    )
    back, retreated = retreat.set_back(point, search.last_good, search.start)
    usable = (found.nonfinite.count == 0) & retreat.accepts(moved * flat.objective.scale)
    after = choose(usable, ahead, search._replace(point=back, retreat=retreated))
    return Outcome(
        after._replace(taken=search.taken + 1),
        batch * parts.calls,
        value,
        found.stderr[0],
        found.nonfinite._replace(point=point / lengths),
        usable,
        exhausted=is_last,
        failed=after.diverged,
    )
