"""Laws that the data leave possible, each as its probabilities at one grid of values.

Half of them are of the families that match, each as often as it would win on other data. The others
assume no family: the observations get random weights (Rubin 1981), and a tail from its posterior.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from simjax._src.inputs import spliced
from simjax._src.inputs.families import COUNTS, FAMILIES
from simjax._src.inputs.ranking import Candidate
from simjax._src.inputs.sample import Sample
from simjax._src.stats.intervals import moments_of, stretch

_POINTS, _MOST_TIES = 1024, 50
_LEVELS = scipy.special.ndtr(np.linspace(-5.3, 5.3, 500))
_MOST_RIVALS, _FARTHEST_RIVAL = 5, 30.0  # in BIC


class Table(NamedTuple):
    """A row of cumulative probabilities for each law. Between two values, a law is uniform."""

    values: Any
    chances: Any

    def quantile(self, row: Any, level: Array) -> Array:
        """That of a row's law at each level."""
        values, chances = jnp.asarray(self.values), jnp.asarray(self.chances)
        place = jnp.zeros(level.shape, np.int32)
        for step in _POINTS >> np.arange(1, _POINTS.bit_length(), dtype=np.int32):
            place += jnp.where(chances[row, place + step] < level, step, 0)
        low, high = chances[row, place], chances[row, place + 1]
        share = (level - low) / jnp.where(high > low, high - low, 1)
        return values[place] + share * (values[place + 1] - values[place])


def memories(memory: float, size: int, count: int, generator: np.random.Generator) -> np.ndarray:
    """For each resample, how many of `size` observations are worth one, which is uncertain."""
    freedom = max(size / (4 * memory - 3) - 1, 3)
    return memory * freedom / generator.chisquare(freedom, count)


def weighed(counts: np.ndarray, memory: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A row of random shares for each `memory`, of groups with so many observations."""
    weights = generator.gamma(counts / memory[:, None]) + 1e-300 * (counts > 0)
    return weights / weights.sum(1, keepdims=True)


def _grid(sample: Sample, law: Any, is_whole: bool) -> np.ndarray:
    values, grain = sample.values, sample.grain * is_whole
    top, reach = values.max(), max(values.max() - np.median(values), values.std())
    points = [np.quantile(values, np.linspace(0, 1, 200)), np.sort(values)[-40:]]
    points += [top + reach * np.geomspace(0.003, 300, 100)]
    points += [] if law is None else [law.ppf(_LEVELS)]
    least = min(each.min() for each in points)
    points += [least - reach * np.geomspace(0.003, 3, 30)]
    distinct, counts = np.unique(values, return_counts=True)
    tied = distinct[(counts > 1) & (counts * _MOST_TIES > len(values))]
    grid = np.concatenate([*points, tied - 1e-6 * reach])
    grid = grid.clip(0) if values.min() >= 0 else grid
    if grain:  # a value's probability lies between the two points beside it
        steps = np.r_[np.round(grid / grain), np.round(least / grain) + np.arange(100)]
        grid = (np.r_[steps, steps.min() - 1] + 0.5) * grain
    grid = np.unique(grid[np.isfinite(grid)])
    return np.pad(grid, (1, _POINTS - len(grid)), "edge")


def _free(
    sample: Sample,
    grid: np.ndarray,
    memory: np.ndarray,
    generator: np.random.Generator,
    is_whole: bool,
) -> np.ndarray:
    """The rows that assume no family."""
    grain, (edge, excesses) = (
        sample.grain * is_whole,
        spliced.tail_of(ordered := np.sort(sample.values)),
    )
    body = ordered[: len(ordered) - len(excesses)]
    counts = np.diff(np.searchsorted(body, grid, "right"), prepend=0)
    shares = weighed(np.r_[counts, len(excesses)], memory, generator)
    found = shares[:, :-1].cumsum(1)
    if len(excesses):
        shapes, means, chances = spliced.tail_posterior(excesses, grain, 1 / np.median(memory))
        own = generator.choice(len(chances), (len(memory), 1), p=chances)
        scales = means[own] * (1 - shapes[own])
        found += shares[:, -1:] * scipy.stats.genpareto.cdf(
            grid, shapes[own], edge + grain / 2, scales
        )
    return _with_unseen(found, sample.values, grid, memory, generator)


def _with_unseen(
    rows: np.ndarray,
    values: np.ndarray,
    grid: np.ndarray,
    memory: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """If few values carry the mean, some rows get one more, as far out as its interval reaches."""
    size, (_, stderr, tails) = len(values), moments_of(values)
    longer = stretch(tails.skewness, size)
    beyond = longer * stderr * size
    place = values.max() + beyond if tails.skewness > 0 else values.min() - beyond
    has_one = generator.random(len(rows)) < min(longer, 0.5)
    shares = (has_one * generator.beta(1, size / memory))[:, None]
    return (1 - shares) * rows + shares * (grid >= place)


def _of_families(
    rivals: list[Candidate],
    sample: Sample,
    grid: np.ndarray,
    memory: np.ndarray,
    generator: np.random.Generator,
    is_whole: bool,
) -> np.ndarray:
    """The rows from the rivals, by Akaike's weights with the noise that other data would add."""
    fits: list[Any] = [each.likelihood for each in rivals]
    scores = np.array(
        [
            x.bic + y.size * (2 - np.log(len(sample.values)))
            for x, y in zip(rivals, fits, strict=True)
        ]
    )
    behind = (scores - scores.min()) / np.median(memory)
    noise = generator.standard_normal((len(memory), len(rivals))) * 2 * (behind + 1) ** 0.5
    winners, found = (behind + noise).argmin(1), np.zeros((len(memory), len(grid)))
    for place in np.unique(winners):
        rival, own = rivals[place], memory[winners == place]
        parameters = fits[place].resamples(own, generator)
        law, arguments = FAMILIES[rival.family].law(*parameters.T[..., None])
        with np.errstate(all="ignore"):
            rows = np.nan_to_num(law.cdf(grid, *arguments))
        if rival.zeros is not None and rival.family not in COUNTS:
            counts = len(sample.values) * np.array([rival.zeros, 1 - rival.zeros])
            zeros = weighed(counts, own, generator)[:, :1]
            rows = (grid >= 0) * (zeros + (1 - zeros) * rows * (grid >= sample.grain * is_whole))
        found[winners == place] = rows
    return found


def possible_laws(
    sample: Sample,
    ranking: list[Candidate],
    law: Any,
    memory: np.ndarray,
    generator: np.random.Generator,
    is_whole: bool,
    is_free: bool,
) -> Table:
    """A row for the fitted `law`, and one for each `memory`. Unless `is_free`, all are fits."""
    grid, rivals = _grid(sample, law, is_whole), [x for x in ranking if x.likelihood is not None]
    rivals = [x for x in rivals if not x.fault] or rivals[: not is_free]
    rivals = [x for x in rivals if x.bic < rivals[0].bic + _FARTHEST_RIVAL][:_MOST_RIVALS]
    has_free = is_free and not sample.censored.any()
    count = (len(memory) // 2 if has_free else len(memory)) * bool(rivals)
    rows = [0 * grid[None] if law is None else law.cdf(grid)[None]]
    rows += (
        [_of_families(rivals, sample, grid, memory[:count], generator, is_whole)] if count else []
    )
    rows += [_free(sample, grid, memory[count:], generator, is_whole)] if has_free else []
    chances = np.maximum.accumulate(np.vstack(rows), 1)
    chances[:, 0], chances[:, -1] = 0, 1
    return Table(grid, chances)
