"""The engine's own vmap, against JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

from simjax import _jaxpr
from simjax.engine.compiling import compiled
from simjax.engine.lanes import across
from simjax.engine.plan import plan

TABLE = np.arange(12.0, dtype=np.float32).reshape(3, 4)
ROWS = np.random.default_rng(0).uniform(0.1, 1, (32, 3, 4)).astype(np.float32)


def arrays(u, key):
    return (
        (u * TABLE + u[0]) ** u[:, :1],
        jnp.where(u > 0.5, u, 2.0).T.reshape(2, 6)[:, ::2],
        lax.reshape(u, (12,), (1, 0)),
        jnp.concatenate([u, TABLE]).cumsum(0).max(1),
        jnp.stack([u[0], TABLE[1]], -1),
        jnp.clip(u, 0.3, u[1]) @ TABLE.T,
        jnp.einsum("abc,cad->bda", u.reshape(3, 2, 2), TABLE.reshape(2, 3, 2)),
        u.ravel() @ np.ones((12, 100), np.float32),
        jnp.sort(u.ravel()),
        jax.nn.softplus(u),
        TABLE.sum(),
    )


def searches(u, key):
    """With ties, NaN and no true entry."""
    wide = jnp.tile(u, (2, 5))
    kinds = wide, wide > 0.9, (3 * wide).astype(int), jnp.where(wide < 0.1, jnp.nan, wide)
    return [(each.argmin(1), each.argmax(1), each.argmax()) for each in kinds]


def indexing(u, key):
    own, shared = u[:, 0].argmax(), jnp.asarray(TABLE)[0].argmax() - 1
    return [
        (
            u[place],
            u[place, place],
            u[:, place + 7],
            jnp.asarray(TABLE)[place],
            u.at[place].set(1.0),
            u.at[place - 3, 1].add(u[0, 0]),
            u.at[place + 2].set(u[0]),
            u.at[place + 2].max(u[0], mode="clip") if key is not None else u,
            u.at[:, place].min(0.5),
            u.at[place].apply(jnp.sin) if key is not None else u,
            (u > 0.5)[place],
            lax.dynamic_update_slice(TABLE.astype(u.dtype), u[:1, :2], (place, place)),
            lax.dynamic_update_slice(u, u[:1], (place + 1, 0 * place)),
        )
        for place in (own, shared)
    ]


def loops(u, key):
    def step(carry, row):
        count, late, early = carry  # `late` only comes to vary in the second step
        return (count + 1, early, row * u[count % 3]), (late, count)

    start = (0, jnp.zeros(4), jnp.ones(4))
    inner = jax.checkpoint(lambda u: lax.scan(step, start, u, reverse=True))
    return inner(u), lax.fori_loop(0, 3, lambda i, total: total + u[i], jnp.zeros(4))


def branches(u, key):
    shifted = u[0, 0] - 0.5
    return (
        lax.cond(shifted > 0, jnp.sqrt, lambda value: 0 * value, shifted),
        lax.switch(u[:, 1].argmin(), [jnp.sin, lambda u: TABLE.astype(u.dtype), jnp.exp], u),
        lax.cond(jnp.asarray(TABLE).sum() > 0, lambda: u, lambda: TABLE.astype(u.dtype)),
    )


def open_ended(u, key):
    def walk(carry):
        steps, total, key = carry
        key, own = jax.random.split(key)
        return steps + 1, total + jax.random.uniform(own, (4,)), key

    def until(limit):
        return lax.while_loop(lambda carry: carry[1].sum() < limit, walk, (0, u[0], key))[:2]

    fixed = lax.while_loop(lambda carry: carry[0] < 3, walk, (0, u[0], key))
    return until(9.0), jax.vmap(until)(5 * u[1]), fixed[:2]


def keys(u, key):
    grid = jax.random.split(key, (2, 3))
    derived = [
        grid.T[::2],
        jax.vmap(jax.vmap(jax.random.split))(grid),
        jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(4)),
        jax.random.fold_in(jax.random.key(1), u.argmax()),
        grid[1, u[:, 0].argmax()],
        jnp.where(u[0, 0] > 0.5, key, jax.random.key(2)),
        jax.random.wrap_key_data(jax.random.key_data(grid)[..., ::-1]),
        lax.map(lambda key: jax.random.fold_in(key, 7), grid[0]),
    ]
    bits = [jax.random.bits(key, (512,), kind) for kind in ("u1", "u2", jax.random.bits(key).dtype)]
    return list(map(jax.random.key_data, derived)), bits, grid[0] == key


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, rtol=2e-5, atol=1e-6, equal_nan=False)
        else:
            np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "function", [arrays, searches, indexing, loops, branches, open_ended, keys]
)
def test_it_gives_what_vmap_gives(function, wide):
    with jax.enable_x64(wide):
        given = ROWS.astype(jnp.result_type(float)), jax.random.split(jax.random.key(0), len(ROWS))
        found = compiled(lambda *rows: across(function, *rows))(*given)
        assert_same(found, jax.jit(jax.vmap(function, out_axes=-1))(*given))


@pytest.mark.parametrize("function", [indexing, loops, branches])
def test_reverse_mode_passes_through_it_as_through_vmap(function):
    def slope(mapped):
        def total(rows):
            return sum((leaf**2.0).sum() for leaf in jax.tree.leaves(mapped(rows)))

        return jax.jit(jax.grad(total))(ROWS)

    def one(u):
        return function(u, None)

    assert_same(slope(lambda rows: across(one, rows)), slope(jax.vmap(one)))


def test_small_indexing_and_products_leave_the_kernel_native():
    def task(rows, keys):
        return across(
            lambda u, key: TABLE @ u.at[u[:, 0].argmax()].add(1.0)[0], rows[: len(keys)], keys
        )

    assert plan(Partial(task, np.ones((2000, 3, 4), np.float32))).native


def test_replications_stay_on_the_last_axis_inside_loops():
    jaxpr = jax.make_jaxpr(lambda rows: across(lambda u: loops(u, None), rows))(ROWS)
    shapes = [each.aval.shape for step in _jaxpr.all_equations(jaxpr) for each in step.outvars]
    assert {shape.index(32) - len(shape) for shape in shapes if 32 in shape} == {-1}
