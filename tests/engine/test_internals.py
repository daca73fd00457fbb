"""What simjax takes from JAX's private parts is in one folder, and may go without harm."""

import ctypes
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from experiments import build_runtime
from simjax._src.compiler import runtime

ROOT = Path(__file__).parents[2]


def test_only_one_file_names_jax_s_private_modules():
    sources = {each: each.read_text() for each in (ROOT / "simjax").rglob("*.py")}
    naming = [
        each.name for each, text in sources.items() if re.search(r"\bjax\._src|\bjaxlib\b", text)
    ]
    assert naming == ["private.py"]


def test_the_runtime_was_made_from_today_s_c():
    assert (build_runtime.FOLDER / "runtime.ll").read_text().startswith(build_runtime.first_line())


@pytest.mark.skipif(shutil.which("cc") is None, reason="It needs a C compiler.")
def test_the_call_frame_lies_as_in_this_jaxlib_s_header(tmp_path):
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "frame.h"\nint main(void) {\n'
        "for (int k = 0; k < sizeof frame_layout / 8; k++)\n"
        'printf("%d ", (int)frame_layout[k]);\n}'
    )
    folders = f"-I{jax.ffi.include_dir()}", f"-I{build_runtime.FOLDER}"
    subprocess.run(["cc", *folders, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    expected = subprocess.run(tmp_path / "main", check=True, stdout=subprocess.PIPE).stdout.split()
    address = runtime.loaded().engine.get_global_value_address("frame_layout")
    assert len(expected) > 20
    assert list((ctypes.c_uint64 * len(expected)).from_address(address)) == list(map(int, expected))


_ANSWERS = """
import json, jax, jax.numpy as jnp, numpy as np, simjax as sj

shift = np.zeros(2)

def cost(x, key):
    one, other = jax.random.split(key)
    return ((x + shift - sj.random.gamma(one, 2.0)) ** 2).sum() + jax.random.gamma(other, 3.0)

def shop(mean, key):
    def shopper(p):
        jax.lax.fori_loop(0, 2, lambda *_: p.wait(sj.random.exponential(p.key(), mean)), None)
        p.record("left", p.now)

    shoppers = sj.events.Source(shopper, 1.0)
    return sj.events.processes(key, [shoppers], until=9.0, max_events=99).totals["left"]

found = [
    sj.estimate(cost, 1.0, 0, n=500).mean,
    sj.gradient(cost, 1.0, 0, n=500).mean,
    jax.jit(lambda x: sj.estimate(cost, x, 0, n=500).mean)(1.0),
    sj.solve(sj.Problem(cost, 1.0), 0, solver="saa", budget=5000).x,
    sj.estimate(shop, 1.0, 0, n=50).mean,
]
shift[:] = 1
try:
    found.append(sj.estimate(cost, 1.0, 0, n=500).mean)
except ValueError as error:
    assert "shift = shift.copy()" in str(error)
    shift = shift.copy()
    found.append(sj.estimate(cost, 1.0, 0, n=500).mean)
print(json.dumps([list(map(float, found)), str(sj.backend(shop, 1.0))]))
"""
_WITHOUT_PRIVATE_NAMES = """
import pkgutil

def missing(name):
    raise ImportError(name)

pkgutil.resolve_name = missing
"""
_WITH_A_REFUSED_HANDLER = """
import ctypes
from simjax._src.compiler import runtime

version = runtime.loaded().engine.get_global_value_address("frame_version")
ctypes.c_int32.from_address(version).value = 7
"""


def answers(prologue):
    command = [sys.executable, "-W", "error", "-c", prologue + _ANSWERS]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


@pytest.mark.slow
def test_the_answers_stay_when_private_names_are_gone_or_xla_refuses_the_handler():
    expected, backend = answers("")
    assert backend == "kernel"
    np.testing.assert_allclose(answers(_WITHOUT_PRIVATE_NAMES)[0], expected, rtol=1e-3)
    found, backend = answers(_WITH_A_REFUSED_HANDLER)
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert backend.startswith("xla, because of XLA's refusal of our handler")
