"""Random programs against plain vmap, on this processor and on lesser ones."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import simjax as sj
from simjax._src.compiler import runtime
from simjax._src.compiler.target import Target, host
from simjax._src.engine import interrupts
from tests.compiler.comparing import compare, example
from tests.compiler.running import body_of, on_kernel, source_of

_X86 = "x86_64-unknown-linux-gnu"
# Each processor, and a vector register that only it would use for 16 lanes.
TARGETS = {
    "AVX2": (Target(_X86, "x86-64-v3", "+avx2,+fma"), "%ymm"),
    "AVX-512": (Target(_X86, "x86-64-v4", "+avx2,+fma,+avx512f,+avx512vl"), "%zmm"),
    "arm64": (Target("aarch64-unknown-linux-gnu", "generic", "+neon"), ".4s"),
}


def runs_here(target):
    same_kind = host().is_x86 == target.is_x86
    return same_kind and set(target.features.split(",")) <= set(host().features.split(","))


# The last two need LLVM not to pack scalar code, and a branch's vectors to stay in that branch.
@pytest.mark.parametrize("seed", [*range(24), 7437, 10577])
def test_a_random_program_agrees_with_vmap(seed):
    compare(seed)


@pytest.mark.slow
@pytest.mark.optimized(False)
@pytest.mark.parametrize("first", range(24, 72, 24))
def test_more_random_programs_agree_with_vmap(first):
    for seed in range(first, first + 24):
        compare(seed)


@pytest.mark.parametrize("name", TARGETS)
def test_vector_code_is_emitted_for_each_processor(name):
    target, register = TARGETS[name]
    assert "launch" in target.assembly(runtime.source(target))
    sources = [source_of(body, mapped) for body, _, _, mapped in map(example, range(208, 212))]
    assert register in "".join(target.assembly(each.text(16, target)[0]) for each in sources)


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 16), marks=pytest.mark.slow)])
@pytest.mark.optimized(False)
def test_each_processor_s_code_agrees_with_vmap(name, seeds):
    if not runs_here(target := TARGETS[name][0]):
        pytest.skip(f"This machine cannot run {name}.")
    for seed in seeds:
        compare(300 + seed, target)


def test_the_lanes_follow_from_the_processor_and_the_state():
    def lanes(name, size):
        def visit(place):
            def step(number, seen):
                return seen.at[(place * number) % size].add(1)

            return lax.fori_loop(0, 100, step, jnp.zeros(size)).max()

        return TARGETS[name][0].lanes(source_of(body_of(visit, [np.int32([0])])).run)

    assert lanes("AVX-512", 20) > lanes("AVX2", 20) > lanes("arm64", 20) > 4
    assert lanes("AVX2", 20) > lanes("AVX2", 10**5) == 8  # one vector
    assert lanes("AVX2", 10**8) == 1


def test_a_branch_that_no_lane_takes_is_skipped():
    def for_years(start):
        def inner(_, level):
            return lax.fori_loop(0, 10**9, lambda _, y: jnp.sin(y), level)

        return lax.fori_loop(0, 10**9, inner, start)

    def model(x, key):
        draw = sj.random.uniform(key)
        return lax.cond(draw > x, for_years, jnp.zeros_like, draw)

    with interrupts.within(60):
        assert not sj.simulate(model, 1.0, 0, n=100).any()


def test_no_choice_of_shared_floats_is_left_for_llvm_22_to_abort_on():
    def weighted(row):
        return row * jnp.resize(jnp.array([-1.5, 0.5, -0.5]), 9)

    rows = np.ones((2, 9), np.float32)
    text = source_of(body_of(weighted, [rows])).text(4, host())[0]
    assert "select i1" in text
    assert not re.search(r"select i1 \S+, float", text)
    np.testing.assert_array_equal(on_kernel(weighted, rows, lanes=4)[0], weighted(rows))
