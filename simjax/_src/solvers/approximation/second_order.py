"""Second-order simultaneous perturbation."""

import dataclasses
import functools
from typing import Any, NamedTuple, final

import jax.numpy as jnp
import optax
from jax import Array, lax

from simjax import random
from simjax._src.gradients.differences import OWN_USE, Differences, over, side_key
from simjax._src.gradients.estimator import Estimator, Setting, gradient_task
from simjax._src.model.objective import Objective
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.means import Means
from simjax._src.solvers.approximation.defaults import Textbook
from simjax._src.solvers.approximation.recursion import FIRST_PERTURBATION, Recursion
from simjax._src.solvers.approximation.schedules import Schedule
from simjax._src.solvers.approximation.step import Iterates, Setup

_PRIOR_STEPS = 4  # that the first Hessian counts for
_MOST_STRETCH = 32  # between the longest and the shortest perturbation
_LEAST_CURVATURE = 1e-6  # of the largest
_PASSES = 3

_times = functools.partial(jnp.matmul, precision="highest")


@dataclasses.dataclass(frozen=True)
class _TwoPerturbations(Differences):
    """Spall's four runs. The setting's step is a matrix, whose columns are the axes to perturb.

    In terms of those axes, the first row of a sample is the gradient and the rest is the Hessian.
    """

    name = "sp"

    def calls(self, loss: Objective) -> int:
        return 4

    def sample(self, loss: Objective, setting: Setting, key: Array) -> tuple[Array, Array]:
        size, point = len(setting.point), setting.point
        up = random.bernoulli(side_key(key, OWN_USE), 0.5, shape=(2, size))
        first, second = jnp.where(up, 1, -1).astype(point.dtype)
        out, aside = ((setting.step * signs).sum(1) for signs in (first, second))
        ends = point + jnp.stack([out, -out, out + aside, aside - out])
        ends = jnp.clip(ends, setting.low, setting.high)
        keys = (lambda _: key) if self.common_keys else functools.partial(side_key, key)
        values = over(lambda end: loss(ends[end], keys(end)), 4)
        bend = ((values[2] - values[0]) - (values[3] - values[1])) / 2
        crossed = first[:, None] * second
        hessian = bend * (crossed + crossed.swapaxes(0, 1)) / 2
        gradient = (values[0] - values[1]) / 2 * first
        return values[:2].mean(0), jnp.concatenate([gradient[None], hessian])


@dataclasses.dataclass(frozen=True)
class _ThreeGradients(Estimator):
    """Spall's form for a given estimator: at the point and on both sides of it, on one key.

    Its setting and its rows are those of `_TwoPerturbations`.
    """

    inner: Estimator
    common_keys: bool

    def sample(self, loss: Objective, setting: Setting, key: Array) -> tuple[Array, Array]:
        point, axes = setting.point, setting.step
        up = random.bernoulli(side_key(key, OWN_USE - 1), 0.5, shape=len(point))
        signs = jnp.where(up, 1, -1).astype(point.dtype)

        def at(side: Array) -> tuple[Array, Array]:
            moved = point + (side - 1) * (axes * signs).sum(1)
            moved = jnp.clip(moved, setting.low, setting.high)
            near = setting._replace(point=moved, step=jnp.abs(axes).sum(1))
            own = key if self.common_keys else side_key(key, OWN_USE - 2 - side.astype(jnp.uint32))
            value, gradient = gradient_task(self.inner, loss, near)(own)
            return value, (axes * gradient[:, None]).sum(0)

        values, (below, middle, above) = over(at, 3)
        crossed = (above - below)[:, None] / 2 * signs
        return values[1], jnp.concatenate([middle[None], (crossed + crossed.T) / 2])


class Curvature(NamedTuple):
    """The mean of the Hessians, and the positive definite matrix made from it."""

    step: Array
    hessian: Array
    sizes: Array
    axes: Array


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class SPSA2(Recursion):
    r"""Second-order SPSA: Newton steps from four model calls, in any dimension.

    A second perturbation gives a Hessian. These are averaged, and the eigenvalues of the mean are
    made positive. Choose it over "spsa" when coordinates interact strongly; it takes up to 100.
    Source: Spall (2000). Our rules: later Hessians weigh more; no step is longer than a natural
    length; and by default the perturbations follow the Hessian's axes, shortest where it curves
    most, so that steep directions do not drown flat ones.

    With $H_k$ the mean of the Hessians so far, and $|H_k|$ the same with positive eigenvalues:

    $$x_{k+1} = \Pi(x_k - a_k |H_k|^{-1} g_k)$$

    Args:
        estimator: With any other than "sp", the Hessian is a difference of its gradients, of which
            a step takes three. Spall calls that form 2SG.
        gain: The share of the Newton step that is taken. By default it falls as 2 / n.
        perturbation: Given, it perturbs each coordinate by so much, as Spall does.
        lipschitz: The curvature that the Hessian starts from. `Recursion` has the other options.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> def valley(x, key):
        ...     miss = x - sj.random.normal(key, 1.0, 0.1, shape=2)
        ...     return 1000 * (miss[0] - miss[1]) ** 2 + miss.sum() ** 2
        >>> problem = sj.Problem(valley, jnp.array([4.0, 3.0]))
        >>> print(sj.solve(problem, 0, solver="spsa2", budget=10**5).x.round(1))
        [1. 1.]
    """

    name = "spsa2"
    _defaults = Textbook(most_steps=2**10)
    _traits = Recursion._traits._replace(most_coordinates=100)
    _projects_itself = True
    estimator: Any = "sp"
    lipschitz: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rule is not None or self.projection is not None:
            raise TypeError(
                "'spsa2' has its own step rule, and keeps to the bounds alone. To change those, "
                "use 'kiefer-wolfowitz' with estimator='sp'."
            )

    def _needed(self) -> tuple[str, ...]:
        return ("lipschitz",)

    def _needs_lengths(self) -> bool:
        return True

    def _in_users_units(self) -> bool:
        return self.lipschitz is not None

    def _calls(self, estimator: Estimator, flat: FlatProblem) -> int:
        return 4 if estimator.name == "sp" else 3 * estimator.calls(flat.objective)

    def _delay(self, setup: Setup) -> Array:
        """The steps that it takes to average away the noise of the directions."""
        return _PRIOR_STEPS + 4 * len(setup.lengths) ** 2 / setup.batch

    def _own_gain(self, setup: Setup, estimator: Estimator) -> Schedule:
        return lambda step: 2 / (step + self._delay(setup))

    def _own_perturbation(self, setup: Setup, estimator: Estimator) -> Schedule:
        delay = self._delay(setup)
        return lambda step: FIRST_PERTURBATION * setup.lengths * (1 + step / delay) ** (-1 / 6)

    def _gradient(
        self, flat: FlatProblem, search: Iterates, key: Array, batch: Any
    ) -> tuple[Means, dict[str, Any]]:
        known, step = search.rule, self._step(flat, search)
        shrink = jnp.maximum(jnp.sqrt(known.sizes.min() / known.sizes), 1 / _MOST_STRETCH)
        if self.perturbation is not None:
            shrink = jnp.ones_like(shrink)
        shape, inverse = (_times(known.axes * each, known.axes.T) for each in (shrink, 1 / shrink))
        # All four points must fit inside the bounds, around a centre that is moved inwards.
        spans = 2 * jnp.abs(shape).sum(1)
        step = jnp.minimum(step, (flat.high - flat.low) / 2 / spans)
        centre = jnp.clip(search.point, flat.low + step * spans, flat.high - step * spans)
        setting = Setting(centre, flat.low, flat.high, step[:, None] * shape, search.baseline)
        estimator: Estimator = _TwoPerturbations(common_keys=self.common_keys)
        if search.gradients.estimator.name != "sp":
            estimator = _ThreeGradients(search.gradients.estimator, self.common_keys)
        found = flat.evaluator.mean(
            gradient_task(estimator, flat.objective, setting),
            search.point,
            key,
            batch,
            search.gradients.batch,
        )

        value, rows = found.mean
        back = jnp.where(step > 0, 1 / step, 0)[:, None] * inverse
        gradient = _times(back, rows[0]) + _times(known.hessian, search.point - centre)
        hessian = _times(back, _times(rows[1:], back.T))
        return found._replace(mean=(value, gradient)), {"hessian": hessian}

    def _own_rule(self, gain: Schedule, setup: Setup, flat: FlatProblem) -> Any:
        free = flat.low < flat.high

        def init(point: Array) -> Curvature:
            sizes, axes = (
                setup.constants.lipschitz + 0 * point,
                jnp.eye(len(point), dtype=point.dtype),
            )
            return Curvature(jnp.zeros((), int), sizes * axes, sizes, axes)

        def update(
            gradient: Array, old: Curvature, point: Any, *, hessian: Array, **_: Any
        ) -> tuple:
            share = 3 / (old.step + self._delay(setup))
            mean = old.hessian + jnp.where(free & free[:, None], share * (hessian - old.hessian), 0)
            sizes, axes = jnp.linalg.eigh(mean)
            least = _LEAST_CURVATURE * jnp.maximum(jnp.abs(sizes).max(), setup.constants.lipschitz)
            sizes = jnp.maximum(jnp.abs(sizes), least)
            room = flat.low - point, flat.high - point
            move = _newton_within(_times(axes * sizes, axes.T), gain(old.step) * gradient, *room)
            move /= jnp.maximum(jnp.abs(move / setup.lengths).max(), 1)
            return move, Curvature(old.step + 1, mean, sizes, axes)

        return optax.GradientTransformationExtraArgs(init, update)


def _newton_within(hessian: Array, gradient: Array, low: Array, high: Array) -> Array:
    """The Newton step, with the coordinates that press on a limit held there and the rest redone.

    Merely clipping the step can come to rest away from the optimum.
    """

    def redone(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        move, held = carry
        matrix = jnp.where(held[:, None], jnp.diag(hessian.diagonal()), hessian)
        move = jnp.linalg.solve(matrix, jnp.where(held, hessian.diagonal() * move, -gradient))
        move = jnp.clip(jnp.where(held, carry[0], move), low, high)
        push = gradient + _times(hessian, move)
        return move, (low == high) | ((move <= low) & (push > 0)) | ((move >= high) & (push < 0))

    return lax.fori_loop(0, _PASSES, redone, (0 * gradient, low == high))[0]
