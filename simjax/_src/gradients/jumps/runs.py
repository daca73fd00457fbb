"""The runs of one replication: pick a jump, replay on both sides of it, and differentiate."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.gradients.differences import OWN_USE, side_key
from simjax._src.gradients.jumps import chains
from simjax._src.gradients.jumps.margins import Margin, between, margin_of
from simjax._src.gradients.jumps.marks import drawn, law_of, mark_p, parameters_of
from simjax._src.gradients.jumps.sites import Crossing, Sites, sites_of
from simjax._src.gradients.weak import spare_level
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation
from simjax._src.jaxpr.rewrite import Site, rewrite
from simjax._src.model.assertions import is_verdict
from simjax._src.model.program import Model, Ordinary, as_real
from simjax._src.util.arrays import choose
from simjax._src.util.keys import key_words

_LEAST_IMPORTANCE = 0.01  # of a discrete draw, whose chances may be 0 and yet move


class Candidate(NamedTuple):
    """Jumps, one for each entry. The gradient of `chance` is the rate at which each happens."""

    chance: Any
    importance: Any  # a guess of that gradient's size
    draw: Any = -1  # the number of the draw to change, in an exact form
    above: Any = 0.0  # what to add to that draw, for each side of the jump
    below: Any = 0.0
    margin: Any = 0.0  # under a kernel, where the outcome is flipped instead
    tolerance: Any = 0.0  # the rounding in that margin
    narrower: Any = 1.0  # the weight under a kernel of half the width, over that under this one


class _Run(abc.ABC):
    """A handler that numbers the draws and the sites in the order in which they are met."""

    def __init__(self, sites: Sites, widths: Any) -> None:
        self.sites, self.widths, self.ordinary = sites, widths, Ordinary()
        self.operands: dict[Site, Any] = {}
        self.draws: dict[Site, tuple] = {}

    @abc.abstractmethod
    def met(self, own: Any, numbers: Array, candidate: Callable[[], Candidate]) -> Any:
        """The run's own state, after these jumps."""

    def changed(self, numbers: Array, value: Array) -> Array:
        """The draw that the model gets."""
        return value

    def decided(self, own: Any, numbers: Array, margin: Margin, width: Any) -> tuple[Any, Any]:
        """The run's own state, and which outcomes to flip; None for none."""
        return own, None

    def run(self, model: Model, x: Any, key: Array, own: Any) -> tuple[Any, list[Array]]:
        """The last state, and the outputs' leaves as floats."""
        inputs, first = [*model.data, *jax.tree.leaves(x), key], (np.True_, np.int32(0), own)
        (possible, _, own), outputs = rewrite(self.sites.jaxpr, self, first, inputs)
        return own, [as_real(each, possible) for each in outputs]

    def opens(self, site: Site) -> bool:
        return False

    def wants(self, equation: Equation, site: Site) -> bool:
        sites = self.sites
        listed = any(
            site in each for each in (sites.margins, sites.crossings, sites.sources, sites.read)
        )
        return listed or equation.primitive is mark_p or self.ordinary.wants(equation, site)

    def handle(self, state: Any, equation: Equation, site: Site, operands: list) -> tuple:
        (possible, count, own), self.operands[site] = state, operands
        if self.ordinary.wants(equation, site):
            possible, outputs = self.ordinary.handle(possible, equation, site, operands)
        else:
            outputs = (
                [drawn(equation, operands)]
                if law_of(equation)
                else internals.apply(equation, operands)
            )

        def numbered(shape: tuple[int, ...]) -> Array:
            nonlocal count
            first, count = count, count + np.int32(math.prod(shape))
            return first + jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)

        value = outputs[0]
        if site in self.sites.sources:
            numbers = numbered(value.shape)
            self.draws[site] = equation, operands, numbers, value
            outputs = [self.changed(numbers, value)]
        for name in self.sites.discrete.get(site, ()):
            rows = operands[-1].shape[: equation.params["law"].table_axes]
            numbers = numbered(rows + value.shape)
            own = self.met(own, numbers, functools.partial(self._discrete, site, name))
        crossings = self.sites.crossings.get(site, [])
        if site in self.sites.margins:
            numbers, margin = numbered(value.shape), margin_of(equation, operands, value)
            own, flipped = self.decided(own, numbers, margin, width := self.sites.margins[site])
            outputs = outputs if flipped is None else [jnp.where(flipped, margin.other, value)]
            if width is not None:
                own = self.met(own, numbers, lambda: self._under_kernel(margin, width))
        for crossing in crossings:
            threshold = self.operands[*site[:-1], crossing.threshold[0]][crossing.threshold[1]]
            if crossing.ahead:
                margin = between(outputs[0], threshold)
                own, _ = self.decided(own, numbers := numbered(margin.value.shape), margin, None)
            own = self.met(own, numbers, functools.partial(self._exact, site, crossing, threshold))
        return (possible, count, own), outputs

    def _discrete(self, site: Site, name: str) -> Candidate:
        equation, operands, numbers, value = self.draws[site]
        law, parameters = equation.params["law"], parameters_of(equation, operands)
        spare = None if equation.primitive is mark_p else spare_level(equation, operands)
        weight, plus, minus = law.weak[name](value, spare, *lax.stop_gradient(parameters))
        chance, plus, minus = (
            weight * parameters[law.parameters.index(name)],
            *(jnp.asarray(each, int) - value.astype(int) for each in (plus, minus)),
        )
        importance = jnp.minimum(jnp.sqrt(abs(chance)) + _LEAST_IMPORTANCE, 1) * (plus != minus)
        return Candidate(chance, importance, numbers, plus, minus)

    def _exact(self, site: Site, crossing: Crossing, threshold: Any) -> Candidate:
        """The chance is that of a draw beyond the root, given all others."""
        chain, body = crossing.chain, site[:-1]
        equation, operands, numbers, value = self.draws[*body, chain.source]
        numbers, value, *parameters = (
            chains.selected(chain, jnp.broadcast_to(each, value.shape)) if jnp.ndim(each) else each
            for each in (numbers, value, *parameters_of(equation, operands))
        )
        root = chains.solved(
            chain, threshold, {at: self.operands[*body, at] for at, *_ in chain.steps}
        )
        law, still = equation.params["law"], lax.stop_gradient
        below = law.cdf(still(root.value), *still(parameters))
        beyond = law.survival(still(root.value), *still(parameters)) if law.survival else 1 - below
        inside = root.exists & (below > 0) & (beyond > 0)
        at, *parameters = (
            jnp.where(inside, each, still(each)) for each in (root.value, *parameters)
        )
        chance = jnp.where(inside, -root.rising * law.cdf(at, *parameters), 0)
        shift = still(root.value - value)
        slack = root.rising * (root.slack + 2 * jnp.finfo(value.dtype).eps * abs(still(value)))
        importance = jnp.where(inside, jnp.sqrt(below * beyond), 0)
        return Candidate(chance, importance, numbers, shift + slack, shift - slack)

    def _under_kernel(self, margin: Margin, number: int) -> Candidate:
        width, side = jnp.minimum(self.widths[0, number], margin.widest), self.widths[1, number]
        still = lax.stop_gradient(margin.value)
        weight, narrower = (_kernel(factor * still / width, side) * factor for factor in (1, 2))
        chance = jnp.where(weight != 0, margin.value, 0) * weight / width
        ratio = narrower / jnp.where(weight == 0, 1, weight)
        return Candidate(
            chance, abs(weight), margin=still, tolerance=margin.tolerance, narrower=ratio
        )


def _kernel(place: Array, side: Any) -> Array:
    """Epanechnikov's; or, where a margin never passes 0, the local linear one for an edge."""
    weight = jnp.where(side == 0, 0.75 * (1 - place**2), 4 - 6 * abs(place))
    return jnp.where((abs(place) < 1) & (place != 0), weight, 0)


@jax.custom_jvp
def _speed(value: Array) -> Array:
    """Under `jax.jvp`, the value's derivative."""
    return jnp.zeros_like(value)


_speed.defjvp(lambda values, changes: (changes[0], jnp.zeros_like(changes[0])))


class _Picked(NamedTuple):
    total: Array  # of all the importances
    number: Any
    jump: Candidate


class _Pick(_Run):
    """Picks one jump in proportion to its importance, as a reservoir sample.

    Picks with different `turn`s, from 0 to 1, are spread apart.
    """

    def __init__(
        self, sites: Sites, widths: Any, key: Array, turn: Array, knows_speeds: bool
    ) -> None:
        super().__init__(sites, widths)
        self.turn = turn
        self.seeds, self.knows_speeds = key_words(side_key(key, OWN_USE)), knows_speeds

    def _level(self, number: Array) -> Array:
        """A uniform number, by the finalizer of MurmurHash3. A Threefry would double the cost."""
        word = self.seeds[0] + number.astype(jnp.uint32) * np.uint32(0x9E3779B9)
        word = (word ^ word >> 16) * np.uint32(0x85EBCA6B) + self.seeds[1]
        word = (word ^ word >> 13) * np.uint32(0xC2B2AE35)
        level = (((word ^ word >> 16) >> 9).astype(jnp.int32) + 0.5) / 2**23 + self.turn
        return level - jnp.floor(level)

    def met(self, own: _Picked, numbers: Array, candidate: Callable[[], Candidate]) -> _Picked:
        found = candidate()
        if self.knows_speeds:
            speeds = jnp.where(found.importance > 0, abs(_speed(found.chance)), 0)
            found = found._replace(importance=speeds)
        numbers, found = (
            numbers.ravel(),
            jax.tree.map(
                lambda each, like: jnp.broadcast_to(each, numbers.shape).ravel().astype(like.dtype),
                lax.stop_gradient(found),
                own.jump,
            ),
        )
        if not len(numbers):
            return own
        running = jnp.cumsum(found.importance)
        total = own.total + running[-1]
        target = self._level(numbers[0]) * total
        place = ((running > target) & (found.importance > 0)).argmax()
        new = jax.tree.map(lambda each: each[place], (numbers, found))
        return _Picked(total, *choose(target < running[-1], new, (own.number, own.jump)))


def _is_twin(margin: Margin, jump: Candidate) -> Array:
    """A comparison that is written twice has the same margin twice."""
    same = abs(abs(margin.value) - abs(jump.margin)) <= margin.tolerance + jump.tolerance
    return same & (jump.margin != 0) & (margin.value != 0) & jnp.isfinite(margin.value)


class _Replay(_Run):
    """Runs on one side of a jump. Its state is a checksum of the outcomes before the jump."""

    def __init__(self, sites: Sites, picked: _Picked, above: Array) -> None:
        super().__init__(sites, None)
        self.number, self.jump, self.above = picked.number, picked.jump, above

    def wants(self, equation: Equation, site: Site) -> bool:
        return is_verdict(equation) or super().wants(equation, site)

    def handle(self, state: Any, equation: Equation, site: Site, operands: list) -> tuple:
        if is_verdict(equation):  # a check that only the flip has failed is no fault of the model
            operands = [np.False_, *operands[1:]]
        return super().handle(state, equation, site, operands)

    def met(self, own: Any, numbers: Array, candidate: Callable[[], Candidate]) -> Any:
        return own

    def changed(self, numbers: Array, value: Array) -> Array:
        shift = jnp.where(self.above, self.jump.above, self.jump.below)
        kind = value.dtype if jnp.issubdtype(value.dtype, jnp.floating) else int
        moved = (value.astype(kind) + shift.astype(kind)).astype(value.dtype)
        return jnp.where(numbers == self.jump.draw, moved, value)

    def decided(self, own: Any, numbers: Array, margin: Margin, width: Any) -> tuple[Any, Any]:
        flipped, mark = None, margin.value > 0
        if self.sites.kernels:
            flipped = _is_twin(margin, self.jump) & (self.above != (self.jump.margin > 0))
            mark ^= flipped
        earlier = jnp.where(mark & (numbers < self.number), 2 * numbers + 1, 0)
        return own + earlier.sum(dtype=jnp.int32), flipped


class _Weigh(_Run):
    """Its state is the chance of each jump that was picked, and how often the first is met."""

    def __init__(self, sites: Sites, widths: Any, picks: _Picked) -> None:
        super().__init__(sites, widths)
        self.numbers, self.jump = list(picks.number), jax.tree.map(lambda each: each[0], picks.jump)

    def met(self, own: tuple, numbers: Array, candidate: Callable[[], Candidate]) -> tuple:
        chance = candidate().chance
        chances = [
            total + jnp.where(numbers == number, chance, 0).sum().astype(total.dtype)
            for total, number in zip(own[0], self.numbers, strict=True)
        ]
        return chances, own[1]

    def decided(self, own: Any, numbers: Array, margin: Margin, width: Any) -> tuple[Any, Any]:
        twins = 0 if self.sites.crossings else _is_twin(margin, self.jump).sum(dtype=jnp.int32)
        return (own[0], own[1] + twins), None


class _Measure(_Run):
    """Counts each kernel's margins below, at and above 0, and sums the logs of their sizes."""

    def met(self, own: Any, numbers: Array, candidate: Callable[[], Candidate]) -> Any:
        return own

    def decided(self, own: Any, numbers: Array, margin: Margin, width: Any) -> tuple[Any, Any]:
        if width is None:
            return own, None
        value = jnp.where(jnp.isfinite(margin.value), margin.value, jnp.nan)
        logs = jnp.log(jnp.where(abs(value) > 0, abs(value), 1))
        found = jnp.stack(
            [each.sum(dtype=own[0].dtype) for each in (value < 0, value == 0, value > 0, logs)]
        )
        return [*own[:width], own[width] + found, *own[width + 1 :]], None


def measured(model: Model, x: Any, key: Array) -> Array:
    """A row of `_Measure`'s four sums for each kernel."""
    sites = sites_of(model.program, len(jax.tree.leaves(x)))
    return jnp.stack(_Measure(sites, None).run(model, x, key, [jnp.zeros(4)] * sites.kernels)[0])


class Path(NamedTuple):
    """One replication, with its jump picked and replayed."""

    # From x to the outputs' leaves, and for each a zero whose derivative is the jumps' term.
    at: Callable[[Any], tuple[list[Array], list[Array]]]
    narrower: Array  # the factor on that term under kernels of half the width


def jump_path(model: Model, x: Any, widths: Any, key: Array) -> Path:
    """The path at x. `widths` has a row of the kernels' widths, and a row that marks edges."""
    x, leaves = lax.stop_gradient(x), jax.tree.leaves(x)
    sites, zero = (
        sites_of(model.program, len(leaves)),
        jnp.zeros((), jnp.result_type(float, *leaves)),
    )
    alone = sum(map(jnp.size, leaves)) == 1  # then each jump's rate is known for little
    alone &= not any(map(internals.runs_only_backwards, internals.all_equations(sites.jaxpr)))
    none = _Picked(
        zero,
        np.int32(-1),
        Candidate(zero, zero + 1, np.int32(-1), zero, zero, zero, zero, zero + 1),
    )

    def pick(x: Any) -> tuple[_Picked, list[Array]]:
        def one(turn: Array) -> tuple[_Picked, list[Array]]:
            return _Pick(sites, widths, key, turn, alone).run(model, x, key, none)

        if sites.picks == 1:
            picked, plain = one(zero)
            return jax.tree.map(lambda each: jnp.asarray(each)[None], picked), plain
        return jax.vmap(one, out_axes=(0, None))(jnp.arange(sites.picks) / sites.picks)

    picks, plain = jax.jvp(pick, (x,), (jax.tree.map(jnp.ones_like, x),))[0] if alone else pick(x)

    def effects_of(picked: _Picked) -> list[Array]:
        def replay(above: Array) -> tuple[Array, list[Array]]:
            return _Replay(sites, picked, above).run(model, x, key, np.int32(0))

        if sites.crossings:
            sums, both = lax.map(replay, jnp.array([True, False]))
            is_first, effects = sums[0] == sums[1], [each[0] - each[1] for each in both]
        else:  # the plain run is on one side already
            above = (picked.jump.margin < 0) | (picked.jump.above != 0)
            is_first, side, others = np.True_, jnp.where(above, 1, -1), replay(above)[1]
            effects = [side * (other - own) for own, other in zip(plain, others, strict=True)]
        # A jump that is met twice counts half each time; beside exact forms, only the first time.
        weight = jnp.where(is_first, picked.total / picked.jump.importance / sites.picks, 0)
        return [jnp.where(weight == 0, 0, weight * each) for each in effects]

    effects = lax.stop_gradient(lax.map(effects_of, picks))

    def at(x: Any) -> tuple[list[Array], list[Array]]:
        first = [zero] * sites.picks, np.int32(0)
        (chances, twins), outputs = _Weigh(sites, widths, picks).run(model, x, key, first)
        zeros = [(each - lax.stop_gradient(each)) / jnp.maximum(twins, 1) for each in chances]
        return outputs, [sum(map(jnp.multiply, each, zeros), zero) for each in effects]

    return Path(at, picks.jump.narrower[0])
