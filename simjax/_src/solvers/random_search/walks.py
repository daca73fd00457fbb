"""Random moves that keep a point feasible. Each takes one point, and is meant for vmap.

Those from a given point are symmetric, so that a chain of them tends to the uniform law.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from simjax import random
from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.random_search.directions import Directions

_SLACK = 1e-3  # of an integer step
_NOTHING = 1e-5  # of the sizes of a row's terms: what rounding leaves of a sum that is 0
_LEAST_WINDOW_IN_UNITS = 8


def units_of(flat: FlatProblem) -> Array:
    """One integer step in each coordinate; 0 where x is continuous."""
    return jnp.zeros_like(flat.start) if flat.region is None else jnp.asarray(flat.region.units)


def has_rows(flat: FlatProblem) -> bool:
    """Whether there are linear constraints."""
    return flat.region is not None and len(flat.region.limits) > 0


def windowed(flat: FlatProblem, centre: Array) -> FlatProblem:
    """The space with each infinite bound brought in, to as far from `centre` as that is from 0."""
    units = units_of(flat)
    reach = jnp.maximum(jnp.abs(centre), jnp.where(units > 0, _LEAST_WINDOW_IN_UNITS * units, 1))
    return flat._replace(
        low=jnp.where(jnp.isfinite(flat.low), flat.low, centre - reach),
        high=jnp.where(jnp.isfinite(flat.high), flat.high, centre + reach),
    )


def settled(flat: FlatProblem, point: Array, otherwise: Array) -> Array:
    """A point that rounding may have moved off the region, put back; `otherwise` if that fails."""
    point = flat.clip(flat.rounded(point))
    if flat.region is not None and has_rows(flat):
        point = flat.region.near(point, flat.low, flat.high)
    return jnp.where(flat.holds(point), point, otherwise)


def levels(flat: FlatProblem, key: Array, shape: Any = ()) -> Array:
    """Uniform draws in the space's precision."""
    return random.uniform(key, jnp.zeros((), flat.start.dtype), shape=shape)


def between(level: Array, least: Array, most: Array, unit: Any) -> Array:
    """The value at a uniform level between two ends, in steps of `unit` unless that is 0."""
    offset = level * (most - least + unit)
    integral = jnp.floor(offset / jnp.where(unit > 0, unit, 1)) * unit
    return jnp.minimum(least + jnp.where(unit > 0, integral, offset), most)


def at_levels(flat: FlatProblem, cube: Array) -> Array:
    """The point for one in the unit cube. Each coordinate spans what the earlier ones allow."""
    units = units_of(flat)
    if flat.region is None or not has_rows(flat):
        return between(cube, flat.low, flat.high, units)

    def choose(_: None, place: Array, least: Array, most: Array) -> tuple:
        return None, between(cube[place], least, most, units[place]), None

    return flat.region.walk(choose, None, 1, flat.low, flat.high)[0][:, 0]


def chord(flat: FlatProblem, point: Array, direction: Array) -> tuple[Array, Array]:
    """The range of t for which `point + t * direction` is feasible; crossed if there is none."""
    rates = jnp.concatenate([direction, -direction])
    slack = jnp.concatenate([flat.high - point, point - flat.low])
    if flat.region is not None and has_rows(flat):
        terms, used = flat.region.matrix * direction, flat.region.matrix * point
        rate, room = terms.sum(1), flat.region.limits - used.sum(1)
        rate = jnp.where(abs(rate) <= _NOTHING * abs(terms).sum(1), 0, rate)
        room = jnp.where(room >= -_NOTHING * abs(used).sum(1), jnp.maximum(room, 0), room)
        rates, slack = jnp.append(rates, rate), jnp.append(slack, room)
    ends, blocked = slack / jnp.where(rates == 0, 1, rates), (rates == 0) & (slack < 0)
    least = jnp.where(rates < 0, ends, -jnp.inf).max()
    most = jnp.where(rates > 0, ends, jnp.inf).min()
    least, most = (jnp.where(jnp.isfinite(end), end, 0) for end in (least, most))
    return least, jnp.where(blocked.any(), least - 1, most)


def integer_chord(flat: FlatProblem, point: Array, step: Array) -> tuple[Array, Array]:
    """`chord`, in integer steps."""
    least, most = chord(flat, point, step)
    return jnp.ceil(least - _SLACK), jnp.floor(most + _SLACK)


def _glided(flat: FlatProblem, directions: Directions, vector: Array) -> Array:
    """The part of a vector along which only continuous coordinates move."""
    if directions.glides is None:
        return jnp.where(flat.low < flat.high, vector, 0)
    return ((directions.glides * vector).sum(1, keepdims=True) * directions.glides).sum(0)


def _any_step(flat: FlatProblem, directions: Directions, level: Array) -> Array:
    steps = jnp.asarray(directions.steps)
    return steps[(level * len(steps)).astype(int)]


def along_a_line(flat: FlatProblem, directions: Directions, point: Array, key: Array) -> Array:
    """Hit-and-run (Smith 1984): a uniform point on the chord in a random continuous direction."""
    turn_key, level_key = jax.random.split(key)
    direction = _glided(flat, directions, random.normal(turn_key, jnp.zeros_like(point)))
    least, most = chord(flat, point, direction)
    moved = point + between(levels(flat, level_key), least, most, 0) * direction
    return jnp.where(least < most, flat.clip(moved), point)


def along_the_lattice(flat: FlatProblem, directions: Directions, point: Array, key: Array) -> Array:
    """A uniform point among the feasible multiples of a random integer step."""
    which, level = levels(flat, key, 2)
    step = _any_step(flat, directions, which)
    least, most = integer_chord(flat, point, step)
    return jnp.where(least < most, point + between(level, least, most, 1) * step, point)


def wandered(
    flat: FlatProblem, directions: Directions, point: Array, key: Array, steps: int
) -> Array:
    """The point after so many rounds of hit-and-run."""

    def move(at: Array, keys: Array) -> tuple[Array, None]:
        if len(directions.steps):
            at = along_the_lattice(flat, directions, at, keys[0])
        if directions.glides is None or len(directions.glides):
            at = along_a_line(flat, directions, at, keys[1])
        return at, None

    return settled(flat, lax.scan(move, point, jax.random.split(key, (steps, 2)))[0], point)


def mixing_steps(flat: FlatProblem) -> int:
    """Rounds of hit-and-run after which a search takes a point as uniform. The number is ours."""
    return 8 * len(flat.start) + 8


def anywhere(
    flat: FlatProblem, directions: Directions, key: Array, steps: int | None = None
) -> Array:
    """A uniform point: exactly so in a box, and by hit-and-run under constraints.

    It is feasible if the space's start is. Otherwise it may not be.
    """
    first_key, walk_key = jax.random.split(key)
    point = at_levels(flat, levels(flat, first_key, flat.start.shape))
    if not has_rows(flat):
        return point
    point = jnp.where(flat.holds(point), point, flat.start)
    return wandered(flat, directions, point, walk_key, steps or mixing_steps(flat))


def nearby(
    flat: FlatProblem, directions: Directions, point: Array, radius: Array, key: Array
) -> Array:
    """A point within `radius` in each coordinate, or within one integer step where that is more.

    In a box it is uniform, and reflected at the bounds. Under constraints the integers take one
    kind of step, and a move that would leave the region is not made.
    """
    units, (cube_key, step_key) = units_of(flat), jax.random.split(key)
    radius = jnp.minimum(jnp.maximum(radius, units), flat.high - flat.low + units / 2)
    offset = 2 * levels(flat, cube_key, point.shape) - 1
    if not has_rows(flat):
        low, high = flat.low - units / 2, flat.high + units / 2
        moved = point + offset * (radius + units / 2)
        moved = jnp.where(moved > high, 2 * high - moved, moved)
        return flat.clip(flat.rounded(jnp.where(moved < low, 2 * low - moved, moved)))
    moved = point + _glided(flat, directions, offset * radius)
    if len(directions.steps):
        which, level, side = levels(flat, step_key, 3)
        step = _any_step(flat, directions, which)
        fits = jnp.where((step != 0) & (units > 0), radius / abs(step), jnp.inf).min()
        fewest = 0 if len(directions.glides) else 1
        times = between(level, fewest + 0 * fits, jnp.maximum(jnp.floor(fits), 1), 1)
        moved += jnp.where(side < 0.5, times, -times) * step
    inside = ((moved >= flat.low) & (moved <= flat.high)).all()
    least, most = chord(flat, point, moved - point)
    return jnp.where(inside & (least <= most) & (most >= 1), settled(flat, moved, point), point)


def nearby_at_any_scale(
    flat: FlatProblem, directions: Directions, point: Array, key: Array
) -> Array:
    """`nearby`, with a radius that is log-uniform from a thousandth of the box to a quarter."""
    size_key, move_key = jax.random.split(key)
    share = 0.25 * 0.004 ** levels(flat, size_key)
    return nearby(flat, directions, point, share * (flat.high - flat.low), move_key)


def along_a_pattern(
    flat: FlatProblem, directions: Directions, point: Array, key: Array, sphere: bool, reach: Any
) -> Array:
    """Pattern hit-and-run (Mete et al. 2011): a uniform feasible point on a two-way zigzag.

    The zigzag repeats a step along each axis in turn. `reach` bounds the steps, in the units of x;
    with None, it is log-uniform up to the width of the box.
    """
    glides = jnp.diag(_glided(flat, directions, jnp.ones_like(point)))
    axes = jnp.concatenate(
        [directions.lattice, glides if flat.region is None else directions.glides]
    )
    if not len(axes):
        return point
    count, integral = len(axes), jnp.arange(len(axes)) < len(directions.lattice)
    size_key, turn_key, order_key, pick_key = jax.random.split(key, 4)
    size, radial, which, level = levels(flat, pick_key, 4)
    if reach is None:
        widest = jnp.where(axes != 0, (flat.high - flat.low) / abs(axes), jnp.inf).min(1)
        widest = jnp.where(jnp.isfinite(widest), widest, 0)
        reach = jnp.where(integral, jnp.maximum(widest, 1) ** size, widest * 0.01**size)
    else:
        reach /= jnp.where(integral, 1, jnp.maximum(abs(axes * flat.objective.scale).max(1), 1e-30))
    if sphere:
        unit = random.normal(turn_key, jnp.zeros_like(axes[:, 0]))
        amounts = radial * reach * unit / jnp.linalg.norm(unit)
    else:
        amounts = (2 * levels(flat, size_key, count) - 1) * (reach + integral / 2)
    amounts = jnp.where(integral, jnp.round(amounts), amounts)
    legs = (amounts[:, None] * axes)[jnp.argsort(levels(flat, order_key, count))]

    # The corners before each leg repeat with the sum of the legs, forwards and backwards alike.
    corners, period = point + jnp.cumsum(legs, 0) - legs, legs.sum(0)
    least, most = jax.vmap(lambda corner: integer_chord(flat, corner, period))(corners)
    below = jnp.cumsum(jnp.where(legs.any(1), jnp.maximum(most - least + 1, 0), 0))
    corner = (below > which * below[-1]).argmax()
    moved = corners[corner] + between(level, least[corner], most[corner], 1) * period
    return jnp.where(below[-1] > 0, settled(flat, moved, point), point)
