"""Ready problems with known optima, for trying and comparing solvers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from simjax._checks import one_of
from simjax.problem import Problem
from simjax.problems import _network, _newsvendor, _queue

__all__ = ["describe", "get", "names"]


class Description(NamedTuple):
    """A ready problem in one line, its optimum, and where that is known from."""

    summary: str
    x: Any
    value: float
    source: str


def _kim(model: Any) -> Callable[[], Problem]:
    return lambda: Problem(model, x0=np.array([5.0, 5.0]), bounds=(1.0, 50.0), maximize=True)


_CLOSED_FORM = "closed form"
_QUADRATURE = "quadrature, reading Kim's correlation as a Gaussian copula's"
_PROBLEMS: dict[str, tuple[Callable[[], Problem], Description]] = {
    "newsvendor": (
        _kim(_newsvendor.dedicated),
        Description(
            "two resources, gamma demands (Kim 2006)", (11.446, 16.783), 21.516, _CLOSED_FORM
        ),
    ),
    "newsvendor-2": (
        _kim(_newsvendor.dedicated_uniform),
        Description("the second demand is uniform", (11.446, 10.0), 17.034, _CLOSED_FORM),
    ),
    "newsvendor-3": (
        _kim(Partial(_newsvendor.shared, 0.5)),
        Description("a shared resource, correlation 0.5", (6.9159, 22.813), 13.410, _QUADRATURE),
    ),
    "newsvendor-4": (
        _kim(Partial(_newsvendor.shared, 0.7)),
        Description("a shared resource, correlation 0.7", (6.4943, 22.722), 13.202, _QUADRATURE),
    ),
    "mm1": (
        lambda: Problem(_queue.queue_cost, x0=0.2, bounds=(0.05, 0.95)),
        Description("an M/M/1 queue's mean service time", 0.5, 3.0, _CLOSED_FORM),
    ),
    "san": (
        lambda: Problem(_network.network_cost, x0=np.full(6, 4.0), bounds=(0.1, 10.0)),
        Description(
            "six mean times in an activity network", (1.0,) * 6, 107 / 12, "a Markov chain"
        ),
    ),
}


def names() -> list[str]:
    """The names that `get` and `simjax solve` know.

    >>> import simjax as sj
    >>> "newsvendor" in sj.problems.names()
    True
    """
    return list(_PROBLEMS)


def get(name: str) -> Problem:
    """The ready problem of this name.

    >>> import simjax as sj
    >>> sj.problems.get("mm1")
    Problem(minimize queue_cost, x0=0.2, low=0.05, high=0.95)
    """
    return _PROBLEMS[one_of("problem", name, _PROBLEMS)][0]()


def describe(name: str) -> Description:
    """The problem's `summary`, its optimal `x` and `value`, and the `source` of that optimum.

    >>> import simjax as sj
    >>> sj.problems.describe("mm1").value
    3.0
    """
    description = _PROBLEMS[one_of("problem", name, _PROBLEMS)][1]
    return description._replace(x=np.array(description.x)[()])
