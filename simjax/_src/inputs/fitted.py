"""A law that is chosen and fitted to observations."""

import functools
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax import random
from simjax._src.engine.devices import hosted
from simjax._src.inputs.base import Input
from simjax._src.inputs.families import CONTINUOUS, COUNTS, FAMILIES
from simjax._src.inputs.likelihood import Likelihood, levels
from simjax._src.inputs.observations import as_column, as_numbers, check_independence
from simjax._src.random.law import Shape
from simjax._src.util import tables
from simjax._src.util.checks import one_of, refuse_tracing, true_or_false, warn
from simjax._src.util.keys import as_key

_FEWEST = 5
_MOST_MISFIT = 0.5  # of Cramér and von Mises; a true family passes it once in a thousand at most
_LEAST_DISTANCE = 0.02  # of a misfit that matters
_MOST_NEGATIVE = 1e-4


class Candidate(NamedTuple):
    """One family's fit."""

    family: str
    parameters: dict[str, float]
    bic: float
    distance: float  # of Kolmogorov and Smirnov
    misfit: float


def _described(family: str, parameters: dict[str, Any]) -> str:
    return f"{family}({', '.join(f'{name}={value:.4g}' for name, value in parameters.items())})"


def _in_scipy(family: str, parameters: dict[str, Any]) -> Any:
    law, arguments = FAMILIES[family].law(*(parameters[x] for x in FAMILIES[family].parameters))
    return law(*arguments)


def _candidate(family: str, values: np.ndarray, censored: np.ndarray) -> Candidate:
    likelihood = Likelihood(family, values, censored)
    found = map(float, likelihood.parameters(likelihood.best))
    parameters = dict(zip(FAMILIES[family].parameters, found, strict=True))
    own = levels(_in_scipy(family, parameters), values, censored)
    gaps = own - (np.arange(len(own)) + 0.5) / len(own)
    distance = np.abs(gaps).max() + 0.5 / len(own)
    return Candidate(family, parameters, likelihood.bic, distance, gaps @ gaps)


class Fitted(Input, tables.Tabular):
    """A law from `fit`, which is called as `law(key, shape=())`. It prints the ranking.

    Attributes:
        family: The name of its function in `sj.random`.
        parameters: That function's arguments, by name.
        zeros: The share of draws that are exactly 0, if the data had such a lump; else None.
        observations: The data, as numbers.
        censored: Which of them are only lower bounds.
    """

    _leaves = "observations", "censored", "parameters", "zeros"
    _static = "family", "_families"
    _index = "family"

    def __init__(self, values: np.ndarray, censored: np.ndarray, families: list[str]) -> None:
        self.observations, self.censored, self.zeros = values, censored, None
        if families[0] in CONTINUOUS and values.min() == 0:
            self.zeros = np.mean((values == 0) & ~censored) / np.mean((values > 0) | ~censored)
        values, censored = self._sample
        if (~censored).sum() < _FEWEST or not np.ptp(values):
            raise ValueError(
                f"data has {(~censored).sum()} exact observations{' above 0' * bool(self.zeros)}, "
                f"with {len(set(values))} distinct values. A fit needs {_FEWEST}, which differ. "
                "For a constant, use the number itself; else try sj.inputs.empirical."
            )
        has_edges = {"uniform", "binomial"} if censored.any() else set()
        self._families = tuple(
            each for each in families if FAMILIES[each].suits(values) and each not in has_edges
        )
        if not self._families:
            raise ValueError(
                f"None of the families {families} suits {'censored ' * bool(has_edges)}data from "
                f"{values.min():g} to {values.max():g}. Leave families out."
            )
        self.family, self.parameters = self._ranking[0][:2]

    @property
    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        """What the family is fitted to."""
        values, censored = np.asarray(self.observations, float), np.asarray(self.censored)
        kept = slice(None) if self.zeros is None else values > 0
        return values[kept], censored[kept]

    @functools.cached_property
    def _ranking(self) -> list[Candidate]:
        found = (_candidate(each, *self._sample) for each in self._families)
        return sorted(found, key=lambda each: each.bic)

    @property
    def distribution(self) -> Any:
        """The same law in `scipy.stats`, without any lump at zero, as for a Python simulator."""
        return _in_scipy(self.family, self.parameters)

    def __call__(self, key: Any, shape: Shape = ()) -> Array:
        """Return draws from the law."""
        self._check_reach()
        draw = functools.partial(getattr(random, self.family), **self.parameters, shape=shape)
        if self.zeros is None:
            return draw(key)
        keys = jax.random.split(as_key(key))
        return jnp.where(random.bernoulli(keys[1], self.zeros, shape=shape), 0, draw(keys[0]))

    def _resamples(self, count: int, generator: np.random.Generator) -> Any:
        own = [self.parameters[name] for name in FAMILIES[self.family].parameters]
        others = Likelihood(self.family, *self._sample).resamples(count, generator)
        total, share = len(self.observations), self.zeros or 0.0
        return np.vstack([own, others]), np.r_[
            share, generator.binomial(total, share, count) / total
        ]

    def _changes(self, resamples: Any, row: Any) -> dict[str, Any]:
        names = enumerate(FAMILIES[self.family].parameters)
        parameters = {name: resamples[0][row, place] for place, name in names}
        return {
            "parameters": parameters,
            "zeros": None if self.zeros is None else resamples[1][row],
        }

    def _columns(self, level: float) -> tables.Columns:
        return {
            "family": [each.family for each in self._ranking],
            "parameters": [_described("", each.parameters)[1:-1] for each in self._ranking],
            "BIC over the best": [round(x.bic - self._ranking[0].bic, 1) for x in self._ranking],
            "KS distance": [round(each.distance, 3) for each in self._ranking],
        }

    def _caption(self) -> str:
        told = f"{self!r} has the least BIC on {len(self.observations):,} observations"
        told += f", of which {np.sum(self.censored):,} are censored" * bool(np.any(self.censored))
        return f"{told}." + f" {self.zeros or 0:.1%} of its draws are 0." * bool(self.zeros)

    def __repr__(self) -> str:
        if any(isinstance(each, jax.core.Tracer) for each in self.parameters.values()):
            return f"{self.family}(...)"
        return _described(
            self.family, {x: self.parameters[x] for x in FAMILIES[self.family].parameters}
        )

    def __str__(self) -> str:
        return f"{tables.as_text(self._columns(0.95))}\n{textwrap.fill(self._caption(), 100)}"


@hosted
def fit(
    data: Any,
    *,
    families: str | Sequence[str] | None = None,
    counts: bool | None = None,
    censored: Any = None,
    unit: str | None = None,
) -> Fitted:
    """Fit the usual laws to observations by maximum likelihood, and return the one with least BIC.

    Choose it over `empirical` when the data are few, censored, or should have tails beyond those
    seen. It warns if even the best law does not fit, and if the data have a trend or are
    correlated. Print the law for the ranking; `sj.plot.fit` draws it. Exact zeros among positive
    numbers get a probability of their own. Sources: Schwarz (1978) for the criterion; Law (2015),
    chapter 6.

    Args:
        data: A list, an array or a Series, in the order observed. Nothing may be missing.
        families: Names in `sj.random` to choose among. By default exponential, gamma, lognormal,
            weibull, log_logistic, normal, student_t, beta and uniform; or for counts poisson,
            negative_binomial, geometric and binomial.
        counts: Whether the data are counts. By default they are if none is negative, a fraction or
            a duration. Say False for times that were rounded to whole numbers.
        censored: True for each observation that was cut short, so that the real one is no less.
        unit: For durations: "second", "minute", "hour", "day" or "week".

    Returns:
        A `Fitted` law, to pass to a model by `jax.tree_util.Partial`.

    Example:
        >>> import numpy as np
        >>> import simjax as sj
        >>> law = sj.inputs.fit(np.random.default_rng(0).lognormal(1.0, 0.8, 500))
        >>> law.family, law(0, shape=3).shape
        ('lognormal', (3,))
    """
    refuse_tracing("fit", "Fit outside the model, and pass the law in by Partial.")
    values = as_numbers("data", as_column("data", data), unit)
    is_whole = bool(((values % 1 == 0) & (values >= 0)).all())
    names = [families] if isinstance(families, str) else list(families or ())
    names = [one_of("family", each, FAMILIES) for each in names]
    if counts is None:
        counts = names[0] in COUNTS if names else is_whole and unit is None and values.max() < 1e7
    known = COUNTS if true_or_false("counts", counts) else CONTINUOUS
    if set(names) - set(known):
        raise ValueError(f"families must all be for counts, or all not. Choose from {list(known)}.")
    if counts and not is_whole:
        odd = values[(values % 1 != 0) | (values < 0)][0]
        raise ValueError(f"data holds {odd:g}, which is no count. Leave counts and families out.")
    law = Fitted(values, _flags(censored, data, len(values)), names or list(known))
    check_independence("data", values)
    _check_fit(law)
    return law


def _flags(censored: Any, data: Any, count: int) -> np.ndarray:
    if censored is None:
        return np.zeros(count, bool)
    flags = as_column("censored", censored)
    if len(flags) != count or flags.dtype.kind in "mM" or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"censored must be True or False for each of the {count:,} observations.")
    if all(hasattr(x, "reindex") for x in (censored, data)) and not data.index.equals(
        censored.index
    ):
        raise ValueError("censored and data have different rows. Take both from the same table.")
    return flags.astype(bool)


def _check_fit(law: Fitted) -> None:
    best = law._ranking[0]
    if best.misfit > _MOST_MISFIT and best.distance > _LEAST_DISTANCE:
        warn(
            f"No family fits data. Even the best, {law!r}, misplaces {best.distance:.0%} of the "
            "probability. Look at sj.plot.fit(law); then split the data into like groups, or use "
            "sj.inputs.empirical."
        )
    negative = law.distribution.cdf(-1e-300)
    if law.observations.min() >= 0 and negative > _MOST_NEGATIVE:
        warn(
            f"data is never negative, but {law!r} is, once in {1 / negative:,.0f} draws. If that "
            "cannot be, give families=['gamma', 'lognormal', 'weibull']."
        )
