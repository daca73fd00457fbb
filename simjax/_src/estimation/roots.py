"""The decision at which a model's mean outputs meet their targets."""

import dataclasses
from typing import Any

import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from simjax._src.engine.devices import hosted
from simjax._src.engine.host import summarize
from simjax._src.estimation.covariance import with_covariance
from simjax._src.model.bounds import flat_bounds
from simjax._src.model.callbacks import retraced_for_dicts
from simjax._src.model.layout import Layout, ravel
from simjax._src.model.program import Model, trace
from simjax._src.stats.estimate import Estimate, flattened, reshaped
from simjax._src.util import formatting
from simjax._src.util.checks import as_integer, finite_numbers, refuse_tracing
from simjax._src.util.keys import as_words
from simjax._src.util.labels import LabelError

_FIRST_SAMPLE, _GROWTH = 100, 8
_FIRST_STEP, _MOST_WIDENINGS = 0.1, 12
_MOST_TRIALS = (80, 8)  # on the first sample, and on a later one
_BISECTIONS = 20
_MOST_MISS = 3  # standard errors


class _Equations:
    """The means less their targets, on the first `n` replications of one key."""

    def __init__(self, model: Model, layout: Layout, start: np.ndarray, key: Any, box: Any) -> None:
        self.model, self.layout, self.real, self.key = model, layout, start.dtype, key
        self.low, self.high = box
        self.steps = _FIRST_STEP * np.where(start == 0, 1, np.abs(start)).astype(float)
        self.n, self.targets = 0, np.zeros(len(start))

    def task(self, point: np.ndarray) -> Partial:
        return Partial(Model.__call__, self.model, self.layout.unravel(point.astype(self.real)))

    def summary(self, point: np.ndarray) -> Any:
        return summarize(self.task(point), self.key, self.n)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        return flattened(self.summary(point).mean) - self.targets

    def _column(self, point: np.ndarray, place: int) -> np.ndarray:
        """A central difference, which widens while it sees no change."""
        for _ in range(_MOST_WIDENINGS):
            move = self.steps * (np.arange(len(point)) == place)
            below, above = np.clip([point - move, point + move], self.low, self.high)
            change = np.nan_to_num(self(above) - self(below), posinf=0, neginf=0)
            if change.any():
                break
            self.steps[place] *= 3
        return change / (above - below)[place]

    def slopes(self, point: np.ndarray) -> np.ndarray:
        return np.column_stack([self._column(point, place) for place in range(len(point))])

    def fit_steps(self, point: np.ndarray, slopes: np.ndarray, spreads: np.ndarray) -> None:
        """So that the slopes' bias and noise both vanish as the sample grows, even under jumps."""
        effects = np.linalg.norm(slopes[spreads > 0] / spreads[spreads > 0, None], axis=0)
        wanted = np.divide(self.n**-0.2, effects, out=self.steps / 8, where=effects > 0)
        rounding = 256 * np.finfo(self.real).eps * np.abs(point)
        self.steps = np.maximum(np.minimum(wanted, 4 * self.steps), rounding)


@hosted
@retraced_for_dicts
def find_root(
    model: Any, x0: Any, key: Any, *, n: int, target: Any = 0.0, bounds: Any = None
) -> Estimate:
    """Find the x at which the mean outputs of `model(x, key)` equal their targets.

    It solves the equations on a small sample, and then on ever larger ones from each answer. Choose
    it to calibrate a model, or to find the level that just meets a target. The means must be smooth
    in x, but single replications may jump, and no gradient is needed. Sources: the retrospective
    approximation of Chen and Schmeiser (2001), and of Pasupathy and Schmeiser (2009) for several
    equations. The sample sizes and the widths of the differences are ours.

    Args:
        model: Returns as many numbers as x has.
        x0: A first guess: any pytree of numbers.
        key: A JAX key or an integer seed.
        n: The size of the last sample. It runs at about 4d + 10 points, for d numbers in x.
        target: A number for all the outputs, or a pytree like them.
        bounds: Where the model may run, as for `Problem`.

    Returns:
        An `Estimate` of the root, shaped like `x0`, with its covariance by the delta method.

    Raises:
        ValueError: If no root is found, or the equations do not pin x down.

    Example:
        >>> import simjax as sj
        >>> def suffices(stock, key):
        ...     return sj.random.exponential(key, 10.0) <= stock
        >>> print(f"{sj.find_root(suffices, 5.0, 0, n=10**6, target=0.95).mean:.0f}")
        30
    """
    refuse_tracing("find_root")
    (start, layout), n = ravel("x0", x0), as_integer("n", n, _FIRST_SAMPLE)
    box = np.array(flat_bounds(bounds, "x0", start, layout), float)
    if (box[0] == box[1]).any():
        raise ValueError("bounds fix an entry of x. Move it out of x, into the model.")
    traced = trace(model, layout.unravel(start))
    equations = _Equations(traced, layout, start, as_words(key), box)
    equations.targets = _targets(target, Layout.of(traced.program.outputs), layout.size)
    point, rounds = start.astype(float), int(np.log(n / _FIRST_SAMPLE) / np.log(_GROWTH))
    for number, left in enumerate([rounds, *range(rounds, -1, -1)]):
        equations.n = n // _GROWTH**left
        point = _solved(equations, point, number > 0)
    return _with_error(equations, point)


def _targets(target: Any, outputs: Layout, size: int) -> np.ndarray:
    if outputs.size != size:
        raise ValueError(
            f"The model returns {outputs.size} numbers, and x0 has {size}. Give an equation for "
            "each unknown; or minimise the squared misses with sj.solve."
        )
    try:
        leaves = outputs.leaves_of("target", target, 0.0)
    except LabelError:
        raise
    except (TypeError, ValueError):
        leaves = [target] * len(outputs.shapes)
    try:
        return outputs.spread(leaves, float)
    except (TypeError, ValueError):
        raise ValueError(f"target={target!r} must be a number, or like the outputs.") from None


def _solved(equations: _Equations, point: np.ndarray, is_near: bool) -> np.ndarray:
    """The sample's root. From near it, one matrix of slopes serves for all the steps."""
    found, slopes = equations.summary(point), equations.slopes(point)
    misses = flattened(found.mean) - equations.targets
    finite_numbers("The model's mean at x0", misses, "Check the model there, or give bounds.")
    errors = flattened(found.stderr)
    if is_near:
        equations.fit_steps(point, slopes, errors * equations.n**0.5)
    if not is_near and not errors.any():
        point = _off_the_plateau(equations, point, slopes, misses)
    units = np.where(errors > 0, errors, np.where(misses == 0, 1, np.abs(misses)))
    lengths = np.maximum(np.abs(point), equations.steps)
    # The unknowns are 1 at the start, which sets the size of the first trust region.
    solution = scipy.optimize.least_squares(
        lambda at: equations(point + lengths * (at - 1)) / units,
        np.ones(len(point)),
        lambda at: (
            (slopes if is_near else equations.slopes(point + lengths * (at - 1)))
            * lengths
            / units[:, None]
        ),
        bounds=1 + (np.array([equations.low, equations.high]) - point) / lengths,
        max_nfev=_MOST_TRIALS[is_near],
    )
    return np.clip(point + lengths * (solution.x - 1), equations.low, equations.high)


def _off_the_plateau(
    equations: _Equations, point: np.ndarray, slopes: np.ndarray, misses: np.ndarray
) -> np.ndarray:
    """Where the means are flat, slopes mislead. So bisect towards where they have been passed."""
    direction = np.linalg.lstsq(slopes * equations.steps, -misses)[0]
    if not direction.any():
        return point
    far = point + equations.steps * direction / np.abs(direction).max()
    far = np.clip(far, equations.low, equations.high)
    if not equations(far) @ misses < 0:
        return point
    for _ in range(_BISECTIONS):
        middle = (point + far) / 2
        point, far = (middle, far) if equations(middle) @ misses > 0 else (point, middle)
    equations.steps = np.minimum(equations.steps, _FIRST_STEP * np.abs(far) + np.abs(far - point))
    return far


def _with_error(equations: _Equations, point: np.ndarray) -> Estimate:
    found, slopes, layout = equations.summary(point), equations.slopes(point), equations.layout
    misses, errors = flattened(found.mean) - equations.targets, flattened(found.stderr)
    sizes = np.abs(slopes) @ np.maximum(np.abs(point), equations.steps) + np.abs(equations.targets)
    where = formatting.numbers(layout.shown(point))
    if not (
        np.abs(misses) <= _MOST_MISS * errors + 64 * np.finfo(equations.real).eps * sizes
    ).all():
        raise ValueError(
            f"No root was found. The nearest x is {where}, where the means miss their targets by "
            f"{formatting.numbers(misses)}. Check target and bounds, or try another x0."
        )
    scaled = slopes * equations.steps / np.where(sizes > 0, sizes, 1)[:, None]
    if np.linalg.matrix_rank(scaled, rtol=64 * np.finfo(equations.real).eps) < len(point):
        raise ValueError(
            f"The equations do not pin x down near {where}: some change of x moves no mean. Take "
            "an unknown out of x, or replace an equation."
        )
    task, inverse = equations.task(point), np.linalg.inv(slopes)
    means = with_covariance(found.estimate(task), task, equations.key)
    moves = means.apply(lambda own: -inverse @ ravel_pytree(own)[0])
    root = np.clip(point - inverse @ misses, equations.low, equations.high)
    return reshaped(dataclasses.replace(moves, mean=root), layout.shown)
