"""Small problems with known chains, and many runs of a solver's own steps side by side."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import simjax as sj

FOUR_VALUES = [1, 2, 0, 3]


def _looked_up(values, std, x, key):
    return values[x.astype(int)] + std * sj.random.normal(key)


def table(values, std=0.0, x0=0):
    """A value for each integer from 0, plus normal noise."""
    model = Partial(_looked_up, np.float32(values), np.float32(std))
    return sj.Problem(model, x0, (0, len(values) - 1), integer=True)


def _ramp(std, x, key):
    return jnp.sum(x) + std * sj.random.normal(key)


def ramp(x0=0.9, std=0.0, bounds=(0.0, 1.0), **options):
    """The sum of x, plus normal noise."""
    return sj.Problem(Partial(_ramp, np.float32(std)), x0, bounds, **options)


def traced(solver, problem, steps, read, runs=1, budget=10**8, change=lambda state: state):
    """What `read` makes of the state after each step, with the runs first and then the steps."""
    start = change(solver.init(problem, 0, budget=budget))

    def step(state, key):
        state = solver.step(problem, state, key)[0]
        return state, read(state)

    def run(key):
        return jax.lax.scan(step, start, jax.random.split(key, steps))[1]

    return jax.device_get(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(1), runs)))


def steps_until(solver, problem, reached, runs, read=lambda state: state.steps, change=None):
    """What `read` makes of each run's first state that has `reached` its goal."""
    start = solver.init(problem, 0, budget=10**8)

    def run(key):
        first, others = jax.random.split(key)
        return read(
            jax.lax.while_loop(
                lambda state: ~(reached(state) | state.done),
                lambda state: solver.step(problem, state, jax.random.fold_in(others, state.steps))[
                    0
                ],
                change(start, first) if change else start,
            )
        )

    return np.array(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(1), runs)), float)


def with_memory(state, **fields):
    memory = state.search.memory._replace(**fields)
    return state._replace(search=state.search._replace(memory=memory))


def assert_mean(samples, expected, rounding=0.0):
    """Within four standard errors, along the first axis."""
    error = samples.std(0, ddof=1) / len(samples) ** 0.5
    assert np.all(np.abs(samples.mean(0) - expected) <= 4 * error + rounding), samples.mean(0)


def weighed(solver, losses, log_density=0.0, *, elites, iteration=0, population=None, **memory):
    """What a model-based solver's weighting makes of candidates that lie at their own losses."""
    weighting, size = solver._parts.weighting, jnp.array(population or len(losses))
    first = weighting.start(-np.ones(1, np.float32))
    generation = sj.solvers.parts.Generation(
        losses[:, None], losses, log_density + 0 * losses, jnp.array(elites), size,
        jnp.array(iteration), noise=0.0, revisited=jnp.array(0.5), scale=jnp.ones(1),
    )  # fmt: skip
    log_weights, *rest = weighting.weigh(first._replace(**memory) if memory else first, generation)
    return np.exp(log_weights), *rest
