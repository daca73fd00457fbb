"""Fitting each family, checking it against the data, and ranking those that match."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from simjax._src.inputs import spliced
from simjax._src.inputs.families import COUNTS, FAMILIES, MIXTURES, SIGNED
from simjax._src.inputs.likelihood import Likelihood
from simjax._src.inputs.sample import Sample

FEWEST = 5  # observations for a law, or for a part of a mixture
_FEWEST_TO_MIX = 40
_COUNTS_FAVOUR = 6.0  # in BIC, so that it takes strong evidence to call counts rounded
_MOST_MISFIT = 0.5  # of Cramér and von Mises; a true family passes it once in a thousand at most
_LEAST_DISTANCE = 0.02  # of a misfit that matters
_MOST_NEGATIVE = 1e-9
_MEAN_ERRORS, _MEAN_SHARES = 2.0, (0.005, 0.5)  # and the least and the most that matter
_TAIL_SURPRISE, _TAIL_RATIO = 2e-4, 1.25
_MOST_STRAYS = 0.05  # of the observations


class Candidate(NamedTuple):
    """One family's fit."""

    family: str
    parameters: dict[str, Any]
    zeros: float | None
    bic: float
    mean: float
    distance: float  # of Kolmogorov and Smirnov
    fault: str  # in what it misses the data; "" if in nothing
    likelihood: Likelihood | None


def base_law(family: str, parameters: dict[str, Any]) -> tuple[Any, tuple]:
    """A law with the functions of scipy's, and its arguments."""
    if family == spliced.NAME:
        return spliced.Spliced, tuple(np.asarray(parameters[x], float) for x in spliced.PARAMETERS)
    return FAMILIES[family].law(*(parameters[name] for name in FAMILIES[family].parameters))


def in_scipy(family: str, parameters: dict[str, Any], zeros: Any, grain: float, values: Any) -> Any:
    """The law, rounded to any `grain` unless it is one of counts. `values` show where it lies."""
    law, arguments = base_law(family, parameters)
    if family in COUNTS or not (zeros is not None or grain or family in (*MIXTURES, spliced.NAME)):
        return law(*arguments)
    from simjax._src.inputs.in_scipy import Composed, Whole  # which imports scipy.stats

    return (Whole if grain else Composed)(
        law, arguments, zeros, grain, (values.min(), values.max())
    )


def _fault(family: str, law: Any, mean: float, sample: Sample, levels: np.ndarray) -> str:
    (values, censored, _), count = sample, len(levels)
    if values.min() >= 0 and law.cdf(-1e-300) > _MOST_NEGATIVE:
        return "sign"
    size, error = abs(values).mean(), values.std() / count**0.5
    allowed = np.clip(_MEAN_ERRORS * error, _MEAN_SHARES[0] * values.std(), _MEAN_SHARES[1] * size)
    if not (np.isfinite(mean) if censored.any() else abs(mean - values.mean()) <= allowed):
        return "mean"
    gaps = levels - (np.arange(count) + 0.5) / count
    if gaps @ gaps > _MOST_MISFIT and abs(gaps).max() > _LEAST_DISTANCE:
        return "shape"
    ranks = np.unique(np.clip([1, 4, 16, count // 100, count // 20], 1, count // 2))
    beyond = 1 - levels[-ranks] + (family == "uniform") / count  # whose end is the largest value
    chance = scipy.special.betainc(ranks, count + 1 - ranks, beyond)
    is_off = abs(np.log(beyond * count / ranks + 1e-300)) > math.log(_TAIL_RATIO)
    return "tail" * bool((is_off & (np.minimum(chance, 1 - chance) < _TAIL_SURPRISE)).any())


def _judged(
    family: str, parameters: dict, zeros: Any, sample: Sample, rounds: bool, fit: Likelihood | None
) -> Candidate:
    with np.errstate(all="ignore"):
        law = in_scipy(family, parameters, zeros, sample.grain * rounds, sample.values)
        mean, levels = float(law.mean()), sample.levels(law)
        fault = "" if fit is None else _fault(family, law, mean, sample, levels)
    distance = abs(levels - (np.arange(len(levels)) + 0.5) / len(levels)).max() + 0.5 / len(levels)
    bic = np.nan if fit is None else fit.bic - _COUNTS_FAVOUR * (family in COUNTS)
    if zeros is not None:
        counts = np.array([zeros / (1 - zeros), 1]) * np.count_nonzero(sample.values)
        bic += math.log(len(levels)) - 2 * scipy.special.xlogy(counts, [zeros, 1 - zeros]).sum()
    return Candidate(family, parameters, zeros, bic, mean, distance, fault, fit)


def _forms(family: str, sample: Sample) -> Iterator[tuple[Sample, float | None]]:
    """Zeros may be a lump of their own, or may have been rounded down."""
    has_zeros = sample.values.min() == 0 and family not in COUNTS
    if has_zeros:
        yield sample.above_zero()
    if sample.grain or not has_zeros:
        yield sample, None


def _fits(family: str, sample: Sample, rounds: bool) -> Iterator[Candidate]:
    for own, zeros in _forms(family, sample):
        exact, is_mixed = own.values[~own.censored], family in MIXTURES
        if len(exact) < (_FEWEST_TO_MIX if is_mixed else FEWEST) or not np.ptp(own.values):
            continue
        if Likelihood.suits(family, own) and not (is_mixed and len(np.unique(exact)) < 2 * FEWEST):
            fit = Likelihood(family, own, has_lump=zeros is not None)
            found = dict(
                zip(FAMILIES[family].parameters, map(float, fit.parameters(fit.best)), strict=True)
            )
            if not is_mixed or min(found["share"], 1 - found["share"]) * len(exact) >= FEWEST / 2:
                yield _judged(family, found, zeros, sample, rounds, fit)


def ranked(sample: Sample, families: Sequence[str], rounds: bool, is_free: bool) -> list[Candidate]:
    """Each family that suits, those that match first. If `is_free`, the first always matches.

    If `rounds`, the laws' draws are to be rounded as the data are.
    """

    def order(each: Candidate) -> tuple:
        return bool(each.fault), each.bic

    fits = (min(_fits(each, sample, rounds), key=order, default=None) for each in families)
    found = sorted(filter(None, fits), key=order)
    if not is_free or (found and not found[0].fault) or sample.censored.any():
        return found
    parameters = spliced.parameters_of(sample.values, sample.grain * rounds)
    return [_judged(spliced.NAME, parameters, None, sample, rounds, None), *found]


def has_stray_negatives(sample: Sample) -> bool:
    """Whether a few values are negative, and the others are unlike the upper part of a bell."""
    values, censored, _ = sample
    if not 0 < (values < 0).sum() <= max(_MOST_STRAYS * len(values), 1):
        return False
    rest = sample._replace(values=values[values > 0], censored=censored[values > 0])
    if len(rest.values) < FEWEST or not np.ptp(rest.values):
        return False
    count, mean, spread = len(values), rest.values.mean(), rest.values.std()
    is_outlying = (
        count * scipy.stats.t.cdf(values[values < 0].max(), len(rest.values) / 4, mean, spread)
        < 0.01
    )
    signed = min(Likelihood(each, rest).bic for each in SIGNED)
    # The bell is cut off at 0 too, so that dropping the negative values does not count against it.
    signed += 2 * len(rest.values) * math.log1p(-(values <= 0).mean())
    skewed = min(Likelihood(each, rest).bic for each in ("gamma", "lognormal"))
    return bool(is_outlying or skewed < signed - 4)
