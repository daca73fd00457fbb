"""Random moves that keep a point feasible. Each takes one point, and is meant for vmap.

Those from a given point are symmetric, so that a chain of them tends to the uniform law.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from simjax import random
from simjax._src.solvers.random_search.directions import Directions
from simjax._src.solvers.space import Space

_SLACK = 1e-3  # of a whole step
_NOTHING = 1e-5  # of the sizes of a row's terms: what rounding leaves of a sum that is 0
_LEAST_WINDOW_IN_UNITS = 8


def units_of(space: Space) -> Array:
    """One whole step in each coordinate; 0 where x is continuous."""
    return jnp.zeros_like(space.start) if space.region is None else jnp.asarray(space.region.units)


def has_rows(space: Space) -> bool:
    """Whether there are linear constraints."""
    return space.region is not None and len(space.region.limits) > 0


def windowed(space: Space, centre: Array) -> Space:
    """The space with each infinite bound brought in, to as far from `centre` as that is from 0."""
    units = units_of(space)
    reach = jnp.maximum(jnp.abs(centre), jnp.where(units > 0, _LEAST_WINDOW_IN_UNITS * units, 1))
    return space._replace(
        low=jnp.where(jnp.isfinite(space.low), space.low, centre - reach),
        high=jnp.where(jnp.isfinite(space.high), space.high, centre + reach),
    )


def settled(space: Space, point: Array, otherwise: Array) -> Array:
    """A point that rounding may have moved off the region, put back; `otherwise` if that fails."""
    point = space.clip(space.rounded(point))
    if space.region is not None and has_rows(space):
        point = space.region.near(point, space.low, space.high)
    return jnp.where(space.holds(point), point, otherwise)


def levels(space: Space, key: Array, shape: Any = ()) -> Array:
    """Uniform draws in the space's precision."""
    return random.uniform(key, jnp.zeros((), space.start.dtype), shape=shape)


def between(level: Array, least: Array, most: Array, unit: Any) -> Array:
    """The value at a uniform level between two ends, in steps of `unit` unless that is 0."""
    offset = level * (most - least + unit)
    whole = jnp.floor(offset / jnp.where(unit > 0, unit, 1)) * unit
    return jnp.minimum(least + jnp.where(unit > 0, whole, offset), most)


def at_levels(space: Space, cube: Array) -> Array:
    """The point for one in the unit cube. Each coordinate spans what the earlier ones allow."""
    units = units_of(space)
    if space.region is None or not has_rows(space):
        return between(cube, space.low, space.high, units)

    def choose(_: None, place: Array, least: Array, most: Array) -> tuple:
        return None, between(cube[place], least, most, units[place]), None

    return space.region.walk(choose, None, 1, space.low, space.high)[0][:, 0]


def chord(space: Space, point: Array, direction: Array) -> tuple[Array, Array]:
    """The range of t for which `point + t * direction` is feasible; crossed if there is none."""
    rates = jnp.concatenate([direction, -direction])
    slack = jnp.concatenate([space.high - point, point - space.low])
    if space.region is not None and has_rows(space):
        terms, used = space.region.matrix * direction, space.region.matrix * point
        rate, room = terms.sum(1), space.region.limits - used.sum(1)
        rate = jnp.where(abs(rate) <= _NOTHING * abs(terms).sum(1), 0, rate)
        room = jnp.where(room >= -_NOTHING * abs(used).sum(1), jnp.maximum(room, 0), room)
        rates, slack = jnp.append(rates, rate), jnp.append(slack, room)
    ends, blocked = slack / jnp.where(rates == 0, 1, rates), (rates == 0) & (slack < 0)
    least = jnp.where(rates < 0, ends, -jnp.inf).max()
    most = jnp.where(rates > 0, ends, jnp.inf).min()
    least, most = (jnp.where(jnp.isfinite(end), end, 0) for end in (least, most))
    return least, jnp.where(blocked.any(), least - 1, most)


def whole_chord(space: Space, point: Array, step: Array) -> tuple[Array, Array]:
    """`chord`, in whole steps."""
    least, most = chord(space, point, step)
    return jnp.ceil(least - _SLACK), jnp.floor(most + _SLACK)


def _glided(space: Space, directions: Directions, vector: Array) -> Array:
    """The part of a vector along which only continuous coordinates move."""
    if directions.glides is None:
        return jnp.where(space.low < space.high, vector, 0)
    return ((directions.glides * vector).sum(1, keepdims=True) * directions.glides).sum(0)


def _any_step(space: Space, directions: Directions, level: Array) -> Array:
    steps = jnp.asarray(directions.steps)
    return steps[(level * len(steps)).astype(int)]


def along_a_line(space: Space, directions: Directions, point: Array, key: Array) -> Array:
    """Hit-and-run (Smith 1984): a uniform point on the chord in a random continuous direction."""
    turn_key, level_key = jax.random.split(key)
    direction = _glided(space, directions, random.normal(turn_key, jnp.zeros_like(point)))
    least, most = chord(space, point, direction)
    moved = point + between(levels(space, level_key), least, most, 0) * direction
    return jnp.where(least < most, space.clip(moved), point)


def along_the_lattice(space: Space, directions: Directions, point: Array, key: Array) -> Array:
    """A uniform point among the feasible multiples of a random whole step."""
    which, level = levels(space, key, 2)
    step = _any_step(space, directions, which)
    least, most = whole_chord(space, point, step)
    return jnp.where(least < most, point + between(level, least, most, 1) * step, point)


def wandered(space: Space, directions: Directions, point: Array, key: Array, steps: int) -> Array:
    """The point after so many rounds of hit-and-run."""

    def move(at: Array, keys: Array) -> tuple[Array, None]:
        if len(directions.steps):
            at = along_the_lattice(space, directions, at, keys[0])
        if directions.glides is None or len(directions.glides):
            at = along_a_line(space, directions, at, keys[1])
        return at, None

    return settled(space, lax.scan(move, point, jax.random.split(key, (steps, 2)))[0], point)


def mixing_steps(space: Space) -> int:
    """Rounds of hit-and-run after which a search takes a point as uniform. The number is ours."""
    return 8 * len(space.start) + 8


def anywhere(space: Space, directions: Directions, key: Array, steps: int | None = None) -> Array:
    """A uniform point: exactly so in a box, and by hit-and-run under constraints.

    It is feasible if the space's start is. Otherwise it may not be.
    """
    first_key, walk_key = jax.random.split(key)
    point = at_levels(space, levels(space, first_key, space.start.shape))
    if not has_rows(space):
        return point
    point = jnp.where(space.holds(point), point, space.start)
    return wandered(space, directions, point, walk_key, steps or mixing_steps(space))


def nearby(space: Space, directions: Directions, point: Array, radius: Array, key: Array) -> Array:
    """A point within `radius` in each coordinate, or within one whole step where that is more.

    In a box it is uniform, and reflected at the bounds. Under constraints the integers take one
    kind of step, and a move that would leave the region is not made.
    """
    units, (cube_key, step_key) = units_of(space), jax.random.split(key)
    radius = jnp.minimum(jnp.maximum(radius, units), space.high - space.low + units / 2)
    offset = 2 * levels(space, cube_key, point.shape) - 1
    if not has_rows(space):
        low, high = space.low - units / 2, space.high + units / 2
        moved = point + offset * (radius + units / 2)
        moved = jnp.where(moved > high, 2 * high - moved, moved)
        return space.clip(space.rounded(jnp.where(moved < low, 2 * low - moved, moved)))
    moved = point + _glided(space, directions, offset * radius)
    if len(directions.steps):
        which, level, side = levels(space, step_key, 3)
        step = _any_step(space, directions, which)
        fits = jnp.where((step != 0) & (units > 0), radius / abs(step), jnp.inf).min()
        fewest = 0 if len(directions.glides) else 1
        times = between(level, fewest + 0 * fits, jnp.maximum(jnp.floor(fits), 1), 1)
        moved += jnp.where(side < 0.5, times, -times) * step
    inside = ((moved >= space.low) & (moved <= space.high)).all()
    least, most = chord(space, point, moved - point)
    return jnp.where(inside & (least <= most) & (most >= 1), settled(space, moved, point), point)


def nearby_at_any_scale(space: Space, directions: Directions, point: Array, key: Array) -> Array:
    """`nearby`, with a radius that is log-uniform from a thousandth of the box to a quarter."""
    size_key, move_key = jax.random.split(key)
    share = 0.25 * 0.004 ** levels(space, size_key)
    return nearby(space, directions, point, share * (space.high - space.low), move_key)


def along_a_pattern(
    space: Space, directions: Directions, point: Array, key: Array, sphere: bool, reach: Any
) -> Array:
    """Pattern hit-and-run (Mete et al. 2011): a uniform feasible point on a two-way zigzag.

    The zigzag repeats a step along each axis in turn. `reach` bounds the steps, in the units of x;
    with None, it is log-uniform up to the width of the box.
    """
    glides = jnp.diag(_glided(space, directions, jnp.ones_like(point)))
    axes = jnp.concatenate(
        [directions.lattice, glides if space.region is None else directions.glides]
    )
    if not len(axes):
        return point
    count, whole = len(axes), jnp.arange(len(axes)) < len(directions.lattice)
    size_key, turn_key, order_key, pick_key = jax.random.split(key, 4)
    size, radial, which, level = levels(space, pick_key, 4)
    if reach is None:
        widest = jnp.where(axes != 0, (space.high - space.low) / abs(axes), jnp.inf).min(1)
        widest = jnp.where(jnp.isfinite(widest), widest, 0)
        reach = jnp.where(whole, jnp.maximum(widest, 1) ** size, widest * 0.01**size)
    else:
        reach /= jnp.where(whole, 1, jnp.maximum(abs(axes * space.objective.scale).max(1), 1e-30))
    if sphere:
        unit = random.normal(turn_key, jnp.zeros_like(axes[:, 0]))
        amounts = radial * reach * unit / jnp.linalg.norm(unit)
    else:
        amounts = (2 * levels(space, size_key, count) - 1) * (reach + whole / 2)
    amounts = jnp.where(whole, jnp.round(amounts), amounts)
    legs = (amounts[:, None] * axes)[jnp.argsort(levels(space, order_key, count))]

    # The corners before each leg repeat with the sum of the legs, forwards and backwards alike.
    corners, period = point + jnp.cumsum(legs, 0) - legs, legs.sum(0)
    least, most = jax.vmap(lambda corner: whole_chord(space, corner, period))(corners)
    below = jnp.cumsum(jnp.where(legs.any(1), jnp.maximum(most - least + 1, 0), 0))
    corner = (below > which * below[-1]).argmax()
    moved = corners[corner] + between(level, least[corner], most[corner], 1) * period
    return jnp.where(below[-1] > 0, settled(space, moved, point), point)
