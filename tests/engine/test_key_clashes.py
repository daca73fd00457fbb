"""Draws that share a key are reported from the model's code, unless the sharing may be meant."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import simjax as sj
from simjax._src.model.key_clashes import clashing_lines
from simjax.random import exponential, normal


def on_one_line(x, key):
    return normal(key) * normal(key)


def of_two_libraries(x, key):
    first = normal(key, x)
    return first + jax.random.uniform(key)


def split_twice(x, key):
    return normal(jax.random.split(key)[1]) + exponential(jax.random.split(key)[1])


def folded_alike(x, key):
    return sum(normal(jax.random.fold_in(key, day % 2)) for day in range(3))


def in_a_python_loop(x, key):
    return sum(normal(key, x) for _ in range(3))


def in_a_scan(x, key):
    return lax.scan(lambda total, _: (total + normal(key), None), x, length=3)[0]


def carried_unchanged(x, key):
    def step(carry):
        return carry[0] + exponential(jax.random.split(carry[1])[0]), carry[1]

    return lax.while_loop(lambda carry: carry[0] < 9, step, (x, key))[0]


def as_a_coin_and_its_prize(x, key):
    return jnp.where(sj.random.bernoulli(key, 0.5), exponential(key), 0)


def inside_a_branch(x, key):
    return lax.cond(x > 0, on_one_line, lambda x, key: x, x, key)


def inside_a_call(x, key):
    return jax.jit(normal)(key) + exponential(key)


def drawn_once(x, key):
    demand = normal(key)
    return demand * demand + demand


def split_apart(x, key):
    first, second = jax.random.split(key)
    return normal(first) + jax.random.normal(second)


def folded_apart(x, key):
    unrolled = sum(normal(jax.random.fold_in(key, day)) for day in range(3))
    return lax.fori_loop(
        3, 6, lambda i, total: total + normal(jax.random.fold_in(key, i)), unrolled
    )


def carried_and_split(x, key):
    def step(carry, _):
        key, own = jax.random.split(carry[1])
        return (carry[0] + normal(own), key), None

    return lax.scan(step, (x, key), length=3)[0][0]


def in_a_single_step(x, key):
    return lax.scan(lambda total, _: (total + normal(key), None), x, length=1)[0]


def as_a_mixture(x, key):
    return jnp.where(x > 0, normal(key), exponential(key)) + lax.cond(x > 1, normal, normal, key)


def in_separate_outputs(x, key):
    return {"one": normal(key), "other": exponential(key)}


def on_common_keys(x, key):
    return split_apart(x + 1, key) - split_apart(x, key)


def on_common_keys_compiled(x, key):
    inner = jax.jit(split_apart)
    return inner(x + 1, key) - inner(x, key)


def as_scenarios(x, key):
    listed = jnp.stack([normal(key, mean) for mean in (x, 2 * x)])
    return listed.max() + lax.map(lambda mean: normal(key, mean), jnp.arange(3.0)).max()


def side_by_side(x, key):
    return 2 * jnp.stack([normal(key, mean) for mean in (x, 2 * x)])


def on_a_clone(x, key):
    return split_apart(x + 1, key) - split_apart(x, jax.random.clone(key))


def lines_of(model):
    return [line for _, line in clashing_lines(jax.make_jaxpr(model)(1.0, jax.random.key(0)))]


@pytest.mark.parametrize(
    "model",
    [
        *(on_one_line, of_two_libraries, split_twice, folded_alike, in_a_python_loop, in_a_scan),
        *(carried_unchanged, as_a_coin_and_its_prize, inside_a_branch, inside_a_call),
        *(on_common_keys, on_common_keys_compiled, as_scenarios),
    ],
)
def test_a_mistake_is_found(model):
    assert lines_of(model)


@pytest.mark.parametrize(
    "model",
    [
        *(drawn_once, split_apart, folded_apart, carried_and_split, in_a_single_step, as_a_mixture),
        *(in_separate_outputs, side_by_side, on_a_clone),
    ],
)
def test_what_is_right_or_may_be_meant_passes(model):
    assert not lines_of(model)


def test_the_error_names_both_lines():
    first = of_two_libraries.__code__.co_firstlineno + 1
    lines = rf"test_key_clashes.py, line {first} and .*test_key_clashes.py, line {first + 1}\)"
    with pytest.raises(ValueError, match=f"one key for two draws.*{lines}"):
        sj.Problem(of_two_libraries, 0.0)
