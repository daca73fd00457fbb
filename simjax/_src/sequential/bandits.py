"""Bandits: rules for which arm to play next, and their regret."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from simjax import random
from simjax._src.engine.compiling import compiled
from simjax._src.engine.devices import hosted
from simjax._src.sequential import gittins
from simjax._src.stats.estimate import NEEDS_TWO, Estimate, reshaped
from simjax._src.stats.intervals import Tails
from simjax._src.util.checks import as_integer, finite_numbers, number_in, one_of
from simjax._src.util.keys import as_key

_RULES = ("greedy", "epsilon-greedy", "ucb", "thompson", "knowledge-gradient", "gittins")
_LINEAR = "linear-ucb"
_USUAL = {"epsilon-greedy": 0.1, "ucb": 2**0.5, _LINEAR: 2.0, "gittins": 0.99}


class Rule(NamedTuple):
    """A policy with its constants."""

    name: str
    exploration: float
    std: float | None  # None for payoffs of 0 or 1


def _rule_of(policy: str, exploration: Any, std: Any, names: tuple) -> Rule:
    one_of("policy", policy, names)
    std = None if std is None else number_in("std", std, 0)
    if exploration is not None and policy not in _USUAL:
        raise TypeError(f"policy={policy!r} takes no exploration. Leave it out.")
    most = {"epsilon-greedy": 1, "gittins": gittins.MOST_DISCOUNT}.get(policy, np.inf)
    amount = _USUAL.get(policy, 0) if exploration is None else exploration
    if policy == "gittins" and std is not None:
        raise ValueError("policy='gittins' is for payoffs of 0 or 1. Use 'knowledge-gradient'.")
    return Rule(
        policy,
        number_in("exploration", amount, 0, most, ends="(]" if policy == "gittins" else "[]"),
        std,
    )


def _scores(rule: Rule, totals: Array, plays: Array, left: Any, key: Array) -> Array:
    seen, std = jnp.maximum(plays, 1), rule.std
    means, posterior = totals / seen, (totals + 1) / (plays + 2)
    if std is None and rule.name == "thompson":
        return random.beta(key, totals + 1, plays - totals + 1)
    if rule.name == "gittins":  # past the table, a bonus falls as one over the plays
        table, cut = (
            jnp.asarray(gittins.bonuses(rule.exploration)),
            jnp.minimum(plays, gittins.TABLED_PLAYS),
        )
        return posterior + table[cut.astype(int), jnp.round(means * cut).astype(int)] * (
            cut + 3
        ) / (plays + 3)
    if std is None and rule.name == "knowledge-gradient":
        rival = _best_of_the_others(posterior)
        won, lost = (jnp.maximum((totals + more) / (plays + 3), rival) for more in (2, 1))
        return posterior + left * (posterior * won + (1 - posterior) * lost - posterior.max())

    std = std or 0.5  # the most, for a payoff between 0 and 1
    if rule.name == "ucb":
        width = rule.exploration * 2 * std
        means += width * jnp.sqrt(jnp.log(jnp.maximum(plays.sum(), 1)) / seen)
    elif rule.name == "thompson":
        means = random.normal(key, means, std / jnp.sqrt(seen))
    elif rule.name == "knowledge-gradient":
        shift = std / jnp.sqrt(seen * (seen + 1))
        score = jnp.minimum(abs(means - _best_of_the_others(means)) / shift, 30)
        means += left * shift * (norm.pdf(score) - score * norm.sf(score))
    elif rule.name == "epsilon-greedy":
        levels = random.uniform(key, shape=len(means) + 1)
        means = jnp.where(levels[0] < rule.exploration, levels[1:], means)
    return jnp.where(plays == 0, jnp.inf, means)


def _best_of_the_others(values: Array) -> Array:
    leads = jnp.arange(len(values)) == values.argmax()
    return jnp.where(leads, jnp.where(leads, -jnp.inf, values).max(), values.max())


def arm_scores(
    totals: Any,
    plays: Any,
    key: Any,
    *,
    policy: str = "thompson",
    std: float | None = None,
    exploration: float | None = None,
    rounds: int | None = None,
) -> np.ndarray:
    """Each arm's score under a policy, from its total payoff and its plays. Play the largest.

    Choose it to run a bandit on live data. The options are those of `play`; `rounds` is how many
    are still to come, which only "knowledge-gradient" needs.

    Returns:
        An array with a score for each arm.

    >>> import simjax as sj
    >>> print(sj.sequential.arm_scores([5, 0], [10, 2], 0, policy="ucb").round(3))
    [1.205 1.576]
    """
    rule = _rule_of(policy, exploration, std, _RULES)
    totals, plays = finite_numbers("totals", totals), finite_numbers("plays", plays)
    if totals.ndim != 1 or totals.shape != plays.shape or not totals.size or (plays < 0).any():
        raise ValueError(
            "totals and plays must each have a number for every arm, and plays none below 0."
        )
    if std is None and ((totals < 0) | (totals > plays)).any():
        raise ValueError("totals must lie between 0 and plays. For other payoffs, give std.")
    if policy == "knowledge-gradient" and rounds is None:
        raise TypeError("policy='knowledge-gradient' needs rounds: how many are still to come.")
    left = as_integer("rounds", rounds or 0, 0)
    return np.asarray(_scored(rule, totals, plays, float(left), as_key(key)), float)


@dataclasses.dataclass(frozen=True, eq=False)
class Regret:
    """The outcome of `play`. `sj.plot.regret` draws it.

    Attributes:
        curve: An `Estimate`, for each round, of the payoff lost so far against the best arm.
        plays: The mean number of plays of each arm.
        policy: Its name.
    """

    curve: Estimate
    plays: np.ndarray
    policy: str

    @property
    def total(self) -> Estimate:
        """The regret after the last round."""
        return reshaped(self.curve, lambda each: each[-1])

    def __repr__(self) -> str:
        return f"Regret({self.policy!r}, rounds={len(self.curve.mean):,}, total={self.total!r})"


@hosted
def play(
    means: Any,
    key: Any,
    *,
    rounds: int,
    runs: int = 100,
    policy: str | None = None,
    std: float | None = None,
    exploration: float | None = None,
    context: Callable[[Array], Array] | None = None,
) -> Regret:
    """Simulate a bandit policy many times, and measure what it loses against the best arm.

    Choose it to compare policies before one goes live. Sources: Auer, Cesa-Bianchi and Fischer
    (2002); Thompson (1933); Ryzhov, Powell and Frazier (2012); Gittins (1979); Li et al. (2010).

    Args:
        means: Each arm's expected payoff; with a context, its row of weights on that.
        key: A JAX key or an integer seed.
        rounds: The plays in a run.
        runs: How many independent runs.
        policy: "greedy", "epsilon-greedy", "ucb", "thompson", "knowledge-gradient" or "gittins"; or
            "linear-ucb", the only one that reads a context. By default that, or else "thompson".
        std: The known deviation of normal payoffs. Without it they are 0 or 1.
        exploration: The probability of a random arm (0.1); the factor on a confidence bound (√2, or
            2 if linear); or for "gittins" the discount (0.99). Its indices are tabled for 60 plays,
            and then extrapolated.
        context: A function from a key to the vector that is seen before each play.

    Returns:
        A `Regret`, which `sj.plot.regret` draws.

    Example:
        >>> import simjax as sj
        >>> print(sj.sequential.play([0.2, 0.8], 0, rounds=500, policy="ucb").plays.argmax())
        1
    """
    policy = policy or ("thompson" if context is None else _LINEAR)
    rule, means = (
        _rule_of(policy, exploration, std, (*_RULES, _LINEAR)),
        finite_numbers("means", means),
    )
    size = () if context is None else jax.eval_shape(context, jax.random.key(0)).shape
    if not means.size or not means.ndim or means.shape[1:] != size or means.ndim > 2:
        raise ValueError(f"means has the shape {means.shape}. Give {('arms', *size)}.")
    if std is None and (
        context is not None or policy == _LINEAR or ((means < 0) | (means > 1)).any()
    ):
        raise ValueError(
            "Without std, means must be chances between 0 and 1, with no context. Give std."
        )
    rounds, runs = as_integer("rounds", rounds, 1), as_integer("runs", runs, 2, NEEDS_TWO)
    found = _played(rule, context, rounds, runs, means.reshape(len(means), -1), as_key(key))
    mean, spread, skewness, plays = (np.asarray(each, float) for each in found)
    room = (spread == 0) * np.ptp(means) * np.arange(1, rounds + 1)
    tails = Tails.skewed(skewness, np.minimum(room, mean), room)
    return Regret(Estimate(mean, spread / (runs - 1) ** 0.5, runs, tails=tails), plays, policy)


def _played_traced(
    rule: Rule, context: Any, rounds: int, runs: int, weights: Array, key: Array
) -> tuple:
    arms, size = weights.shape

    def once(known: tuple, left: Array, key: Array) -> tuple[tuple, Array]:
        (totals, plays, inverses), (context_key, rule_key, payoff_key) = (
            known,
            jax.random.split(key, 3),
        )
        seen = jnp.ones(1) if context is None else context(context_key)
        if rule.name == _LINEAR:  # a ridge regression for each arm, by Sherman and Morrison's rule
            pulls = (inverses * seen).sum(2)
            variances = (pulls * seen).sum(1)
            scores = (pulls * totals).sum(1) + rule.exploration * rule.std * jnp.sqrt(variances)  # type: ignore[operator]
            scores = jnp.where(plays < size, jnp.inf, scores)
        else:
            scores = _scores(rule, totals[:, 0], plays.astype(float), left, rule_key)
        taken, means = jnp.arange(arms) == scores.argmax(), (weights * seen).sum(1)
        mean = (means * taken).sum()
        payoff = (
            random.bernoulli(payoff_key, mean)
            if rule.std is None
            else random.normal(payoff_key, mean, rule.std)
        )
        if rule.name == _LINEAR:
            inverses -= (taken / (1 + variances))[:, None, None] * pulls[:, None] * pulls[..., None]
        totals += taken[:, None] * payoff * (seen if rule.name == _LINEAR else 1)
        return (totals, plays + taken, inverses), means.max() - mean

    def step(carry: tuple, own: tuple) -> tuple[tuple, tuple]:
        known, lost = jax.vmap(once, (0, None, 0))(carry[0], own[0], jax.random.split(own[1], runs))
        regret = carry[1] + lost
        deviations = regret - regret[0] - (regret - regret[0]).mean()
        spread = jnp.sqrt((deviations**2).mean())
        skewness = ((deviations / jnp.where(spread > 0, spread, 1)) ** 3).mean()
        return (known, regret), (regret.mean(), spread, skewness)

    inverses = jnp.tile(100 * jnp.eye(size), (runs, arms, 1, 1)) if rule.name == _LINEAR else None
    known = (
        jnp.zeros((runs, arms, size if rule.name == _LINEAR else 1)),
        jnp.zeros((runs, arms), int),
        inverses,
    )
    inputs = jnp.arange(rounds, dtype=float)[::-1], jax.random.split(key, rounds)
    (known, _), curve = lax.scan(step, (known, jnp.zeros(runs)), inputs)
    return *curve, known[1].mean(0)


_scored = compiled(_scores, static_argnums=0)
_played = compiled(_played_traced, static_argnums=(0, 1, 2, 3))
