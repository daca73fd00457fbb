"""Estimates: numbers together with their errors."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree

from simjax._src.stats.intervals import Tails, margins, moments_of
from simjax._src.util import formatting, tables
from simjax._src.util.arrays import numpy_for
from simjax._src.util.checks import number_in
from simjax._src.util.labels import labelled, labels_of, row_names

__all__ = ["Estimate"]

STATIC = {"static": True}

_LOPSIDED = 1.5  # times Student's width
_CANCELLED = 1e-10  # of the variance that a function would have if the means were independent
NEEDS_TWO = " for a standard error"


class Method(str):
    """A method's name, which also carries the reason for using it."""

    reason: str
    _tuning: Any  # what a gradient's pilots found, for a later call that can run none

    def __new__(cls, name: str, reason: str = "", _tuning: Any = None) -> "Method":
        method = super().__new__(cls, name)
        method.reason, method._tuning = reason, _tuning
        return method


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate(tables.Tabular):
    """A Monte Carlo estimate and its standard error.

    It is a pytree, so a function under `jax.jit` or `jax.vmap` can return it. Outside those, its
    numbers are NumPy float64, whatever the model's precision. `float` gives its mean, and a format
    applies to the mean and the error.

    Attributes:
        mean: The estimate, shaped like the model's output, or like `x` for a gradient.
        stderr: Its standard error, in the same shape.
        n: The number of replications.
        nonfinite: How many of them gave NaN or infinity. What they touch is NaN.
        method: For a gradient, the estimator's name; `method.reason` says why it was used.
        value: For a gradient, the objective's own estimate, if the estimator ran at `x` itself.
        degrees_of_freedom: Those of the standard error, where a sampling scheme leaves fewer than
            `n - 1`.
        covariance: That of the errors of `mean`'s entries, if it was asked for: a matrix, in the
            order of `jax.tree.leaves`.
        tails: What `ci` knows of the replications beside their spread, such as their `skewness`.

    Example:
        >>> import simjax as sj
        >>> estimate = sj.Estimate(mean=10.0, stderr=0.5, n=1000)
        >>> print("%.2f to %.2f" % estimate.ci(level=0.95))
        9.02 to 10.98
        >>> float(estimate), f"{estimate:.1f}"
        (10.0, '10.0 ± 0.5')
    """

    mean: Any
    stderr: Any
    n: int = dataclasses.field(metadata=STATIC)
    nonfinite: Any = 0
    method: Method | None = dataclasses.field(default=None, metadata=STATIC)
    value: "Estimate | None" = None
    degrees_of_freedom: int | None = dataclasses.field(default=None, metadata=STATIC)
    covariance: Any = None
    tails: Tails | None = dataclasses.field(default=None, kw_only=True)
    # Some replications' entries, which show the tails of a function of the means.
    _rows: Any = dataclasses.field(default=None, kw_only=True)

    def apply(self, function: Callable[[Any], Any]) -> "Estimate":
        """The estimate of a smooth function of the means, such as a ratio, by the delta method.

        The function is written in JAX. For several means, the estimate needs `covariance=True`.

        >>> import simjax as sj
        >>> def job(mean, key):
        ...     time = sj.random.exponential(key, mean)
        ...     return {"time": time, "square": time**2}
        >>> found = sj.estimate(job, 2.0, 0, n=10**6, covariance=True)
        >>> print(f"{found.apply(lambda means: means['square'] / means['time']):.1f}")
        4.0 ± 0.0
        """
        concrete, covariance = all(map(_is_concrete, jax.tree.leaves(self))), self.covariance
        if covariance is None:
            covariance = flattened(self.stderr)[:, None] ** 2
            if covariance.size > 1:
                raise ValueError(
                    "apply needs the means' covariance. Estimate with covariance=True."
                )
        with jax.enable_x64(True) if concrete else contextlib.nullcontext():
            point, unravel = ravel_pytree(self.mean)
            value, shaped = ravel_pytree(
                jax.tree.map(lambda leaf: 1.0 * leaf, function(unravel(point)))
            )
            slopes = jax.jacfwd(lambda at: ravel_pytree(function(unravel(at)))[0])(point)
            covariance = jnp.matmul(
                jnp.matmul(slopes, covariance, precision="highest"), slopes.T, precision="highest"
            )
            found = (
                shaped(value),
                shaped(jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0))),
                covariance,
                self.tails and Tails(*map(shaped, self._tails_along(slopes, covariance))),
            )
        mean, stderr, covariance, tails = (
            jax.tree.map(lambda x: np.asarray(x)[()], found) if concrete else found
        )
        counts = {"nonfinite": self.nonfinite, "degrees_of_freedom": self.degrees_of_freedom}
        return Estimate(mean, stderr, self.n, covariance=covariance, tails=tails, **counts)

    def _tails_along(self, slopes: Any, covariance: Any) -> Tails:
        """Those of each row's combination of the entries. Without rows, as if independent."""
        slopes = np.asarray(slopes) if _is_concrete(slopes) else jax.lax.stop_gradient(slopes)
        module, own = numpy_for(slopes), Tails(*map(flattened, self.tails or ()))
        parts = slopes * (stderr := flattened(self.stderr))
        variance, apart = module.asarray(covariance).diagonal(), (parts**2).sum(1)
        size = module.maximum(module.maximum(variance, apart), np.finfo(np.float32).tiny) ** 0.5
        shares = parts / size[:, None]
        shape = shares**3 @ own.skewness, 3 + shares**4 @ (own.kurtosis - 3)
        if module is np and self._rows is not None:
            _, errors, seen = moments_of(self._rows @ slopes.T)
            shape = tuple(np.where(errors > 0, *pair) for pair in zip(seen, shape, strict=False))
        # Where the errors have cancelled so far, an entry may yet move by its own size.
        cancels = (variance <= _CANCELLED * apart)[:, None] & (stderr > 0)
        sizes = cancels * (abs(flattened(self.mean)) + stderr * self.n**0.5)

        def room(rising: Any, falling: Any) -> Any:
            rooms = module.where(slopes > 0, rising, module.where(slopes < 0, falling, 0))
            return (abs(slopes) * (rooms + sizes)).sum(1)

        return Tails(shape[0], shape[1], room(own.below, own.above), room(own.above, own.below))

    def ci(self, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval `(low, high)` of each entry.

        It is exact for an output of 0 or 1, and is wider on the side of a long tail. An end is
        infinite if a random output has never varied, and its code sets it no bound on that side.
        """
        tail, means = (1 - number_in("level", level, 0, 1)) / 2, jax.tree.leaves(self.mean)
        structure: Any = jax.tree.structure(self.mean)
        groups, lows, highs = self.degrees_of_freedom and self.degrees_of_freedom + 1, [], []
        columns = map(structure.flatten_up_to, (self.stderr, *(self.tails or ())))
        for mean, stderr, *tails in zip(means, *columns, strict=True):
            below, above = margins(tail, mean, stderr, Tails(*tails), self.n, groups)
            lows.append(labelled(mean - below, labels_of(mean)))
            highs.append(labelled(mean + above, labels_of(mean)))
        return structure.unflatten(lows), structure.unflatten(highs)

    def _columns(self, level: float) -> tables.Columns:
        return columns_of(self, level)

    def _caption(self) -> str:
        return f"From {self.n:,} replications. {getattr(self.method, 'reason', '')}"

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if not all(map(_is_concrete, leaves)):
            return f"Estimate(mean={self.mean}, stderr={self.stderr}, n={self.n})"
        parts = [formatting.with_errors(self.mean, self.stderr), f"n={self.n:,}"]
        if self._is_lopsided():
            parts.insert(1, "95% interval {} to {}".format(*map(formatting.numbers, self.ci())))
        if self.method is not None:
            parts.append(f"method={self.method!r}")
        if np.any(self.nonfinite):
            parts.append(f"nonfinite={self.nonfinite}")
        return f"Estimate({', '.join(parts)})"

    def _is_lopsided(self) -> bool:
        """Whether the standard error would give a wrong idea of the interval."""
        low, high = map(flattened, self.ci())
        usual = 2 * half_width(self, 0.95) * flattened(self.stderr)
        return self.tails is not None and bool((high - low > _LOPSIDED * usual).any())

    def __float__(self) -> float:
        if not jax.tree_util.all_leaves([self.mean]) or np.ndim(self.mean):
            raise TypeError("This estimate is of several numbers. Take one from its mean.")
        return float(self.mean)

    def __format__(self, spec: str) -> str:
        return formatting.with_errors(self.mean, self.stderr, spec) if spec else str(self)

    def __str__(self) -> str:
        reason = getattr(self.method, "reason", "")
        return f"{self!r}\n{reason}" if reason else repr(self)


def flattened(tree: Any) -> Any:
    """All the numbers of a pytree as a vector; in NumPy's float64, unless they are traced."""
    leaves = jax.tree.leaves(tree)
    module: Any = np if all(map(_is_concrete, leaves)) else jnp
    return module.concatenate([module.ravel(leaf) for leaf in leaves]).astype(float)


def columns_of(estimate: Estimate, level: float) -> dict[str, Any]:
    """Its table, with a row for each number."""
    figures = map(flattened, (estimate.mean, estimate.stderr, *estimate.ci(level)))
    names = row_names(estimate.mean, "value" if estimate.method is None else "x")
    return {"name": names, **dict(zip(("mean", "stderr", "low", "high"), figures, strict=True))}


def _is_concrete(leaf: Any) -> bool:
    numeric = isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array)
    return numeric and not isinstance(leaf, jax.core.Tracer)


def mean_of(values: np.ndarray, reach: Any = np.inf) -> Estimate:
    """The mean of independent rows that the host holds.

    An entry that has not varied may do so by its `reach`: one number, or one below and one above.
    """
    mean, stderr, tails = moments_of(values)
    rooms = reach if isinstance(reach, tuple) else (reach, reach)
    below, above = (np.where(stderr == 0, each, 0.0)[()] for each in rooms)
    nonfinite = int((~np.isfinite(values)).reshape(len(values), -1).any(1).sum())
    return Estimate(mean, stderr, len(values), nonfinite, tails=Tails(*tails[:2], below, above))


def reshaped(estimate: Estimate, change: Callable[[Any], Any], **others: Any) -> Estimate:
    """The estimate with the same `change` made to all that is shaped like its mean."""
    tails = estimate.tails and Tails(*map(change, estimate.tails))
    own = {"mean": change(estimate.mean), "stderr": change(estimate.stderr), "tails": tails}
    return dataclasses.replace(estimate, **own | others)


def stacked(estimates: Sequence[Estimate]) -> Estimate:
    """The first of some estimates, with a row for the entries of each."""

    def rows(*trees: Any) -> Any:
        own = list(map(flattened, trees))
        return numpy_for(*own).stack(own)

    mean, stderr = (rows(*(getattr(x, name) for x in estimates)) for name in ("mean", "stderr"))
    own: Any = [each.tails for each in estimates]
    tails = None if None in own else Tails(*map(rows, *own))
    return dataclasses.replace(estimates[0], mean=mean, stderr=stderr, tails=tails, value=None)


def compensated(total: Any, lost: Any, added: Any) -> tuple[Any, Any]:
    """Kahan's (1965) sum of pytrees: the new total, and what rounding has taken from it."""
    owed = jax.tree.map(jnp.add, lost, added)
    new = jax.tree.map(jnp.add, total, owed)
    return new, jax.tree.map(lambda owed, new, old: owed - (new - old), owed, new, total)


def half_width(estimate: Estimate, level: float) -> float:
    """That of Student's interval for the estimate, in standard errors."""
    return critical_value(level, (estimate.degrees_of_freedom or estimate.n - 1) + 1)


def critical_value(level: float, n: int) -> float:
    """The half-width of a two-sided interval from `n` replications, in standard errors."""
    return float(scipy.special.stdtrit(n - 1, (1 + level) / 2))
