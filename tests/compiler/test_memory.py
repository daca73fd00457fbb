"""What a kernel touches: nothing outside its buffers, no stack, and one entry for one update."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import simjax as sj
from tests.compiler.running import body_of, on_kernel, source_of

PLACES = np.int32([-(2**31), -(2**20), -101, -100, -1, 0, 7, 99, 100, 101, 2**20, 2**31 - 1])


def every_access(row, place):
    """A table that all lanes share, a row of an operand and a local array, at any index."""
    places, found = place + jnp.arange(3), []
    for array in np.arange(100, dtype=np.float32), row, row * 2:
        array = jnp.asarray(array)
        found += [lax.dynamic_slice(array, [place], [9]), array[place], array[places]]
        found += [lax.dynamic_update_slice(array, row[:9], [place]), array.at[places].add(1)]
        for mode in "clip", "fill", "drop":
            found += [array.at[places].get(mode=mode), array.at[place].set(-1, mode=mode)]
    return [*found, lax.switch(place, [jnp.sin, jnp.negative], row[0]) > 0]


@pytest.mark.parametrize("lanes", [1, 16])
def test_indices_out_of_range_are_clamped_or_dropped_as_in_jax(lanes):
    rows = np.random.default_rng(0).normal(size=(len(PLACES), 100)).astype(np.float32)
    expected = jax.jit(jax.vmap(every_access))(rows, PLACES)
    for own, other in zip(
        on_kernel(every_access, rows, PLACES, lanes=lanes), expected, strict=True
    ):
        np.testing.assert_array_equal(own, other)


def test_an_index_from_nan_or_infinity_stays_within_the_array():
    def use(number):
        place = number.astype(int)
        return jnp.arange(50.0)[place], jnp.zeros(50).at[place].add(1)

    numbers = np.float32([np.nan, np.inf, -np.inf, 1e30, -1e30, 3.7])
    for own, other in zip(on_kernel(use, numbers), jax.vmap(use)(numbers), strict=True):
        np.testing.assert_array_equal(own, other)


_BETWEEN_LOCKED_PAGES = """
import ctypes, mmap
import numpy as np
from tests.compiler.running import body_of, source_of
from tests.compiler.test_memory import PLACES, every_access

def fenced(array, at_end):
    size = -(-array.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
    whole = np.frombuffer(mmap.mmap(-1, size + 2 * mmap.PAGESIZE), np.uint8)
    for page in whole.ctypes.data, whole.ctypes.data + mmap.PAGESIZE + size:
        assert not ctypes.CDLL(None).mprotect(ctypes.c_void_p(page), mmap.PAGESIZE, 0)
    own = whole[mmap.PAGESIZE + at_end * (size - array.nbytes) :][: array.nbytes]
    own[:] = array.ravel().view(np.uint8)
    return own

given = [np.ones((len(PLACES), 100), np.float32), PLACES]
body = body_of(every_access, given)
kernel = source_of(body).load(16)
results = [np.zeros((len(PLACES), *each.shape), each.dtype) for each in body.outputs]
for at_end in False, True:
    kernel(np.int32([len(PLACES)]), *(fenced(each, at_end) for each in given + results))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It locks pages with mprotect.")
def test_nothing_is_read_or_written_beside_an_operand_even_by_idle_lanes(request):
    command = [sys.executable, "-c", _BETWEEN_LOCKED_PAGES]
    assert subprocess.run(command, cwd=request.config.rootpath, check=False).returncode == 0


def test_a_state_far_larger_than_a_thread_s_stack_is_fine():
    size = 3_000_000

    def distinct(x, key):
        def visit(seen, key):
            return seen.at[jax.random.randint(key, (), 0, size)].set(x), None

        return lax.scan(visit, jnp.zeros(size), jax.random.split(key, 10))[0].sum()

    assert sj.backend(distinct, 1.0).name == "kernel"
    np.testing.assert_array_equal(sj.simulate(distinct, 1.0, 0, n=40), 10)


def _set(state, place):
    return state.at[place].set(state[place - 1] + 1)


UPDATES = {
    "plain": _set,
    "added": lambda state, place: state.at[place].add(1),
    "slice": lambda state, place: lax.dynamic_update_slice(state, jnp.ones(3), [place]),
    "in a branch": lambda state, place: lax.cond(place > 2, _set, lambda x, _: x, state, place),
    "under where": lambda state, place: jnp.where(place > 2, _set(state, place), state),
    "in a loop": lambda state, place: lax.fori_loop(0, place, lambda k, x: _set(x, k), state),
}


@pytest.mark.parametrize("name", UPDATES)
def test_a_step_that_updates_one_entry_costs_the_same_in_any_array(name):
    def work_of_a_step(size):
        def work(steps):
            def run(place):
                def step(state, number):
                    return UPDATES[name](state, (place + number) % 7), None

                return lax.scan(step, jnp.zeros(size), jnp.arange(steps))[0][place]

            return source_of(body_of(run, [np.int32([0])])).work

        return (work(2000) - work(1000)) / 1000

    assert 0 < work_of_a_step(100_000) == work_of_a_step(100)
