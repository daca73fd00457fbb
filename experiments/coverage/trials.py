"""For each function, one trial on a law and a size. It returns whether the claim held.

A trial's maker takes the law, and does once what all trials share.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

import simjax as sj
from experiments.coverage.laws import Law

Trial = Callable[[int, int], bool]  # of the size and a key
_ROUNDING = 1e-7  # of float32, which is all the error that a scheme may leave
_USUAL = 30, 100, 1000, 10_000


class Study(NamedTuple):
    """A maker of trials, the sizes to try, and the cost of a trial in those of a plain estimate."""

    make: Callable[[Law], Trial]
    sizes: tuple[int, ...] = _USUAL
    cost: int = 1
    part: float = 1.0  # of the size, on which the first judgement rests


def covers(found: Any, truth: Any, name: Any = None) -> bool:
    """Whether the estimate's 95% interval, or that of one output, holds the truth."""
    low, high = (each if name is None else each[name] for each in found.ci())
    return bool(np.all((low - _ROUNDING <= truth) & (truth <= high + _ROUNDING)))


def _scaled(law: Law) -> Callable[[Any, Array], Array]:
    return lambda x, key: x * law.draw(key)


def _estimate(law: Law, **options: Any) -> Trial:
    model = sj.trace(_scaled(law), 1.0)
    return lambda n, key: covers(sj.estimate(model, 1.0, key, n=n, **options), law.mean)


def _to_precision(law: Law) -> Trial:
    model = sj.trace(_scaled(law), 1.0)
    options = {"precision": 0.05 * (abs(law.mean) or 1)}
    return lambda n, key: covers(sj.estimate(model, 1.0, key, n=n, **options), law.mean)


def _difference(law: Law) -> Trial:
    def model(x: Array, key: Array) -> Array:
        keys = jax.random.split(key)
        return x * law.draw(keys[0]) + jnp.floor(4 * sj.random.uniform(keys[1]))

    traced = sj.trace(model, 1.0)
    return lambda n, key: covers(sj.estimate(traced, 1.0, key, n=n, minus=2.0), -law.mean)


def _with_weight(law: Law) -> Any:
    def model(x: Array, key: Array) -> dict:
        keys = jax.random.split(key)
        weight = sj.random.uniform(keys[1], 1.0, 3.0)
        return {"cost": x, "loss": x * weight * law.draw(keys[0]), "weight": weight}

    return sj.trace(model, 1.0)


def _ratio(law: Law) -> Trial:
    model = _with_weight(law)

    def trial(n: int, key: int) -> bool:
        found = sj.estimate(model, 1.0, key, n=n, covariance=True)
        return covers(found.apply(lambda means: means["loss"] / means["weight"]), law.mean)

    return trial


def _controlled(law: Law) -> Trial:
    model, known = _with_weight(law), {"weight": 2.0}
    return lambda n, key: covers(
        sj.estimate(model, 1.0, key, n=n, controls=known), 2 * law.mean, "loss"
    )


def _scenarios(law: Law) -> Trial:
    model = sj.trace(_scaled(law), 1.0)
    return lambda n, key: covers(
        sj.scenarios(model, 1.0, key, n=n, cases={"": 3.0}).differences[""], 2 * law.mean
    )


def _derivative(function: Callable[..., Any], law: Law) -> Trial:
    model = sj.trace(lambda x, key: x**2 / 2 * law.draw(key), 1.0)
    return lambda n, key: covers(function(model, 1.0, key, n=n, method="ipa"), law.mean)


def _in_tail(function: Callable[..., Any], law: Law) -> Trial:
    """A scale multiplies a tail's measure, so the derivative is that measure."""
    model, chance = sj.trace(_scaled(law), 1.0), 0.99
    ordered = np.sort(sj.simulate(model, 1.0, 10**6, n=2**23).astype(float))
    tail = ordered[int(chance * len(ordered)) :]
    truth = tail.mean() if function is sj.gradients.cvar else tail[0]
    options = {"probability": chance, "method": "ipa"}
    return lambda n, key: covers(function(model, 1.0, key, n=n, **options), truth)


def _root(law: Law) -> Trial:
    model = sj.trace(lambda x, key: x - law.draw(key), 1.0)
    return lambda n, key: covers(sj.find_root(model, 1.0, key, n=n), law.mean)


def _reported(is_ratio: bool, law: Law) -> Trial:
    truth = law.mean * (1 if is_ratio else 2)
    limit: Any = sj.constraints.Mean("loss", at_most=truth)
    limit = sj.constraints.Ratio("loss", per="weight", at_most=truth) if is_ratio else limit
    problem = sj.Problem(_with_weight(law), 1.0, objective="cost", constraints=[limit])

    def trial(n: int, key: int) -> bool:
        (report,) = sj.inference.evaluate(problem, 1.0, key, n=n).constraints
        return report.low <= truth <= report.high

    return trial


def _confirmed(solver: str | None, law: Law) -> Trial:
    """The limit binds at x = 2, and a lower x breaks it."""
    size = abs(law.mean) or 1

    def model(x: Array, key: Array) -> dict:
        return {"cost": x, "loss": ((law.draw(key) - law.mean) / size + 1) / x}

    limit = sj.constraints.Mean("loss", at_most=0.5)
    problem = sj.Problem(
        sj.trace(model, 1.0), 50.0, (0.1, 100), objective="cost", constraints=[limit]
    )

    def trial(budget: int, key: int) -> bool:
        found = sj.solve(problem, key, solver=solver, budget=budget)
        return found.status == "infeasible" or bool(found.x >= 2)

    return trial


def _selected(method: str | None, law: Law) -> Trial:
    """Three alternatives, of which the best leads by just delta. They share no noise."""
    delta = 0.3 * (abs(law.mean) or 1)

    def model(x: Array, key: Array) -> Array:
        own = law.draw(jax.random.fold_in(key, x))
        return (
            jnp.where(x == 1, own - delta, own)
            if law.mean <= 0
            else own * jnp.where(x == 1, 0.7, 1)
        )

    traced = sj.trace(model, 1)

    def trial(budget: int, key: int) -> bool:
        found = sj.select(traced, [0, 1, 2], key, delta=0.999 * delta, method=method, budget=budget)
        return found.index == 1 or found.guarantee.startswith("None")

    return trial


def _recorded(law: Law) -> Trial:
    model = sj.trace(_scaled(law), 1.0)

    def trial(n: int, key: int) -> bool:
        rows = sj.simulate(model, 1.0, key, n=3 * n).reshape(3, n)
        return 0 in sj.selection.from_replications(dict(enumerate(rows))).subset

    return trial


def _gap(law: Law) -> Trial:
    """The candidate lies half a unit from the best, which is the mean."""
    size = abs(law.mean) or 1
    problem = sj.Problem(lambda x, key: x**2 - 2 * x * law.draw(key) / size, 0.0)
    x = law.mean / size + 0.5
    return lambda n, key: sj.optimality_gap(problem, x, key, n=n).bound >= 0.25


def _importance(law: Law) -> Trial:
    model = sj.trace(_scaled(law), 1.0)
    return lambda n, key: covers(sj.importance(model, 1.0, key, n=n), law.mean)


def _multilevel(law: Law) -> Trial:
    def model(x: Array, key: Array, level: int) -> list:
        value = x * law.draw(key)
        return [value * (1 - 0.25 ** (level + 1)), value * (1 - 0.25**level)]

    precision = 0.2 * (abs(law.mean) or 1)
    return lambda _, key: covers(sj.multilevel(model, 1.0, key, precision=precision), law.mean)


def _drawn(law: Any, x: Array, key: Array) -> Array:
    return x * law(key)


def _uncertainty(learn: Callable[[np.ndarray], Any], law: Law) -> Trial:
    model = sj.trace(_scaled(law), 1.0)

    def trial(n: int, key: int) -> bool:
        learnt = learn(sj.simulate(model, 1.0, key, n=n).astype(float))
        return covers(sj.inputs.uncertainty(Partial(_drawn, learnt), 1.0, key, n=40_000), law.mean)

    return trial


_SCHEMES = "antithetic", "stratified", "lhs", "sobol", "lattice"
STUDIES = {
    "estimate": Study(_estimate, (*_USUAL, 100_000)),
    "precision": Study(_to_precision, (10**6,), 4),
    "minus": Study(_difference),
    "apply": Study(_ratio, (100, 1000), 10),
    "controls": Study(_controlled, (100, 10_000), 5),
    **{x: Study(functools.partial(_estimate, sampling=x), (128, 4096), 10) for x in _SCHEMES},
    "scenarios": Study(_scenarios, (30, 1000), 3),
    "gradient": Study(functools.partial(_derivative, sj.gradient), (100, 10_000), 5),
    "jacobian": Study(functools.partial(_derivative, sj.jacobian), (1000,), 5),
    "hessian": Study(functools.partial(_derivative, sj.hessian), (1000,), 5),
    **{
        x: Study(functools.partial(_in_tail, getattr(sj.gradients, x)), (20_000,), 20)
        for x in ("quantile", "cvar")
    },
    "root": Study(_root, (1000,), 10),
    "importance": Study(_importance, (1000,), 20),
    "multilevel": Study(_multilevel, (2048,), 20),
    "Mean": Study(functools.partial(_reported, False), cost=3),
    "Ratio": Study(functools.partial(_reported, True), cost=3),
    "solve": Study(functools.partial(_confirmed, None), (10_000, 100_000), 20, 0.1),
    "augmented-lagrangian": Study(
        functools.partial(_confirmed, "augmented-lagrangian"), (20_000,), 50, 0.1
    ),
    "select": Study(functools.partial(_selected, None), (10**6,), 10, 2e-5),
    "nsgs": Study(functools.partial(_selected, "nsgs"), (10**6,), 10, 2e-5),
    "successive-elimination": Study(
        functools.partial(_selected, "successive-elimination"), (10**6,), 10, 2e-5
    ),
    "from_replications": Study(_recorded, (30, 1000), 3),
    "optimality_gap": Study(_gap, (100,), 20, 20),
    "uncertainty, fit": Study(functools.partial(_uncertainty, sj.inputs.fit), (200,), 50),
    "uncertainty, empirical": Study(
        functools.partial(_uncertainty, sj.inputs.empirical), (200,), 20
    ),
}
