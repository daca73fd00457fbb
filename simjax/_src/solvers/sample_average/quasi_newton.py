"""Limited-memory BFGS inside a box, one evaluation at a time, so that it runs under jit.

The line search asks only for the weak Wolfe conditions and brackets by bisection. That is what lets
BFGS pass along kinks (Lewis and Overton 2013), where a strong Wolfe search stalls.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import linalg

from simjax._src.engine import tuning
from simjax._src.util.arrays import as_count, choose, real_like

_MEMORY = 40
_SUFFICIENT_DECREASE = 1e-4
_FLATTENING = 0.7
_FIRST_MOVE = 0.5
_EXPANSION = 4
_MOST_TRIALS = 12
_STALLS_TO_CONVERGE = 2


class Evaluation(NamedTuple):
    """A point with its value and gradient."""

    point: Array
    value: Array
    gradient: Array


class BFGS(NamedTuple):
    """The line search under way from `base`, and the pairs that shape the next direction."""

    base: Evaluation
    best: Evaluation  # the furthest trial of this search that decreased enough, or else `base`
    direction: Array
    length: Array  # of the next trial
    short: Array  # the longest length known to be too short
    long: Array  # the shortest length known to be too long
    trials: Array
    moves: Array  # newest first; rows of zeros are empty
    changes: Array  # in the gradient, over each move
    stalls: Array

    def trial(self, low: Array, high: Array) -> Array:
        """The point to evaluate next."""
        return jnp.clip(self.base.point + self.length * self.direction, low, high)

    @property
    def converged(self) -> Array:
        """Whether searches along the quasi-Newton and the steepest direction both got nowhere."""
        return self.stalls >= _STALLS_TO_CONVERGE

    def on_new_sample(self, point: Array) -> "BFGS":
        """The state whose next trial is `point`, on another function of like curvature."""
        return begin(point)._replace(moves=self.moves, changes=self.changes)

    def promise(self, gradient: Array, low: Array, high: Array) -> Array:
        """Twice the decrease that the curvature pairs expect from this gradient at `base`."""
        direction = _direction(self.base, gradient, self.moves, self.changes, low, high)
        return -_dot(gradient, direction)


def begin(point: Array) -> BFGS:
    """The state whose first trial is `point`."""
    zero, one, infinity = (real_like(point, each) for each in (0, 1, np.inf))
    unknown = Evaluation(point, infinity, real_like(point, 0, point.shape))
    memory, none = real_like(point, 0, (_MEMORY, len(point))), as_count(0)
    return BFGS(unknown, unknown, unknown.gradient, one, zero, infinity, none, memory, memory, none)


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum(-1)


def _direction(
    at: Evaluation, gradient: Array, moves: Array, changes: Array, low: Array, high: Array
) -> Array:
    """The two-loop recursion on a gradient, over the coordinates that no bound is holding."""
    held = ((at.point <= low) & (at.gradient > 0)) | ((at.point >= high) & (at.gradient < 0))
    gradient, moves, changes = (jnp.where(held, 0, each) for each in (gradient, moves, changes))
    curvature = _dot(moves, changes)
    usable = curvature > 0
    inverse = jnp.where(usable, 1 / jnp.where(usable, curvature, 1), 0)

    def project(vector: Array, pair: tuple) -> tuple[Array, Array]:
        move, change, inverse = pair
        weight = inverse * _dot(move, vector)
        return vector - weight * change, weight

    def restore(vector: Array, pair: tuple) -> tuple[Array, None]:
        move, change, inverse, weight = pair
        return vector + (weight - inverse * _dot(change, vector)) * move, None

    # Scaling by the newest pair alone, as is usual, would shrink every direction at a kink.
    typical = jnp.where(usable, _dot(moves, moves) * inverse, 1)
    scale = jnp.exp(jnp.log(typical).sum() / jnp.maximum(usable.sum(), 1))
    steepest = jnp.where(held, 0, jnp.abs(at.gradient)).max()
    scale = jnp.where(usable.any(), scale, _FIRST_MOVE / jnp.where(steepest > 0, steepest, 1))
    if not tuning.current().is_sequential:
        return -_by_matrices(gradient, moves, changes, inverse, scale)
    vector, weights = lax.scan(project, gradient, (moves, changes, inverse))
    return -lax.scan(restore, scale * vector, (moves, changes, inverse, weights), reverse=True)[0]


def _by_matrices(
    gradient: Array, moves: Array, changes: Array, inverse: Array, scale: Array
) -> Array:
    """The two loops as two triangular solves (Byrd, Nocedal and Schnabel 1994), in few launches."""
    products = jnp.tril(jnp.matmul(moves, changes.T, precision="highest"), -1)
    solve = functools.partial(linalg.solve_triangular, unit_diagonal=True)
    weights = solve(inverse[:, None] * products, inverse * _dot(moves, gradient), lower=True)
    vector = scale * (gradient - _dot(changes.T, weights))
    weights = solve(inverse[:, None] * products.T, weights - inverse * _dot(changes, vector))
    return vector + _dot(moves.T, weights)


def advance(state: BFGS, found: Evaluation, low: Array, high: Array) -> BFGS:
    """Take in the evaluation of `state.trial`. One that is not finite counts as too far."""
    base, move = state.base, found.point - state.base.point
    finite = jnp.isfinite(found.value) & jnp.isfinite(found.gradient).all()
    first = jnp.isinf(base.value)
    slope = _dot(base.gradient, move)
    rounding = jnp.where(first, 0, jnp.finfo(move.dtype).eps * jnp.abs(base.value))
    ceiling = jnp.minimum(base.value + _SUFFICIENT_DECREASE * slope, state.best.value)
    lower = finite & (first | ((slope < 0) & (found.value <= ceiling + rounding)))
    stuck = (state._replace(length=2 * state.length).trial(low, high) == found.point).all()
    flattened = _dot(found.gradient, move) >= _FLATTENING * slope

    best = choose(lower, found, state.best)
    short = jnp.where(lower, state.length, state.short)
    long = jnp.where(lower, state.long, state.length)
    # Until some trial has decreased, go to the minimum of the parabola through what is known.
    parabola = jnp.nan_to_num(-slope / (2 * (found.value - base.value - slope)))
    inside = jnp.where(short > 0, (short + long) / 2, long * jnp.clip(parabola, 0.1, 0.5))
    searching = state._replace(
        best=best,
        length=jnp.where(jnp.isinf(long), _EXPANSION * short, inside),
        short=short,
        long=long,
        trials=state.trials + 1,
    )
    hopeless = (state.trials + 1 >= _MOST_TRIALS) | (~lower & (jnp.abs(slope) <= rounding))
    ended = (lower & (flattened | stuck)) | (hopeless & ~first)
    return choose(ended, _next_search(state, best, rounding, low, high), searching)


def _next_search(state: BFGS, base: Evaluation, rounding: Array, low: Array, high: Array) -> BFGS:
    first = jnp.isinf(state.base.value)
    stalled = state.base.value - base.value <= rounding

    def remembered(rows: Array, newest: Array) -> Array:
        shifted = jnp.concatenate([newest[None], rows[:-1]])
        return jnp.where(first, rows, jnp.where(stalled, 0, shifted))

    moves = remembered(state.moves, base.point - state.base.point)
    changes = remembered(state.changes, base.gradient - state.base.gradient)
    return begin(base.point)._replace(
        base=base,
        best=base,
        direction=_direction(base, base.gradient, moves, changes, low, high),
        moves=moves,
        changes=changes,
        stalls=jnp.where(stalled, state.stalls + 1, 0),
    )
