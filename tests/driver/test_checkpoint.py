"""Checkpoints resume exactly, and are never trusted or overwritten when they are wrong."""

import io
import json
import signal
import subprocess
import sys
import time

import numpy as np
import optax
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from jax.tree_util import Partial

import simjax as sj
from simjax._src.driver import fingerprint
from simjax._src.driver.checkpoint import Checkpoint
from simjax._src.driver.result import summary_of
from simjax._src.driver.strategy import strategy_for
from simjax._src.util.keys import as_key
from tests.helpers import bowl, properties

pytestmark = pytest.mark.optimized(False)


def make_model(weight):
    def model(target, x, key):
        return weight * (x - sj.random.normal(key, target)) ** 2

    return model


def run(path, *, weight=1.0, target=2.0, x0=0.0, bounds=None, maximize=False, gain=0.1, **changes):
    problem = sj.Problem(Partial(make_model(weight), target), x0, bounds, maximize)
    options = {"key": 0, "budget": 1000, "solver": sj.solvers.SA(rule=optax.sgd(gain))} | changes
    return sj.solve(problem, checkpoint=path, **options)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "run.npz"
    run(path)
    return path.read_bytes()


@pytest.fixture(scope="module")
def identity():
    problem, solver = (
        sj.Problem(Partial(make_model(1.0), 2.0), 0.0),
        sj.solvers.SA(rule=optax.sgd(0.1)),
    )
    return fingerprint.of_search(strategy_for(problem, solver, 1000), as_key(0))


def assert_refused(path, content, message, **changes):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=f"{path.name}.*{message}"):
        run(path, **changes)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"weight": 2.0}, "model code"),
        ({"target": 3.0}, "model data"),
        ({"x0": 1.0}, "x0"),
        ({"bounds": (-9.0, 9.0)}, "bounds"),
        ({"maximize": True}, r"objective \(it has minimize\)"),
        ({"key": 1}, "key"),
        ({"budget": 2000}, r"budget \(it has 1000\)"),
        ({"solver": "ce"}, r"solver \(it has sa\)"),
        ({"gain": 0.2}, "solver options"),
    ],
)
def test_another_run_s_checkpoint_is_refused_and_left_alone(written, tmp_path, change, named):
    assert_refused(tmp_path / "run.npz", written, f"another run: it differs in {named}", **change)


def rewritten(content, **arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **dict(np.load(io.BytesIO(content))) | arrays)
    return buffer.getvalue()


def test_other_files_are_refused_and_left_alone(written, tmp_path):
    header = json.loads(np.load(io.BytesIO(written))["header"].tobytes()) | {"version": 99}
    newer = rewritten(written, header=np.frombuffer(json.dumps(header).encode(), "u1"))
    assert_refused(tmp_path / "a.npz", newer, "version 99.*Upgrade")
    for content in b"", b"text", written[:-30], rewritten(written, pickled=np.array([{}])):
        assert_refused(tmp_path / "b.npz", content, "is damaged")
    assert_refused(tmp_path / "c.npz", rewritten(written, **{"start": np.zeros(5)}), "misshapen")


@properties(200)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 2) | st.just(10**6), st.binary(max_size=2))
def test_bytes_that_are_changed_added_or_lost_are_refused_or_harmless(
    written, identity, tmp_path_factory, place, lost, added
):
    first = int(place * len(written))
    content = written[:first] + added + written[first + lost :]
    path = tmp_path_factory.mktemp("damaged") / "run.npz"
    path.write_bytes(content)
    original = dict(np.load(io.BytesIO(written)))
    try:
        with Checkpoint(path, identity) as file:
            read = file.arrays
    except ValueError as error:
        read, refusal = {}, str(error)
        assert "left untouched" in refusal
        assert content != written
    assert path.read_bytes() == content
    # An array that is lost whole is refused later, as another test shows.
    assert all(array.tobytes() == original[name].tobytes() for name, array in read.items())
    assert len(read) == len(original) or content != written


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=3,
)


@properties(60)
@given(st.sampled_from(["format", "version", "settings", "code", "notes"]), JSON)
def test_a_header_with_any_other_entry_is_refused(written, tmp_path_factory, name, entry):
    header = json.loads(np.load(io.BytesIO(written))["header"].tobytes())
    assume(header[name] != entry)
    changed = np.frombuffer(json.dumps(header | {name: entry}).encode(), "u1")
    path = tmp_path_factory.mktemp("header") / "run.npz"
    assert_refused(path, rewritten(written, header=changed), "left untouched")


def test_any_array_that_is_missing_or_of_another_type_is_refused(written, tmp_path):
    whole = dict(np.load(io.BytesIO(written)))
    for number, name in enumerate(sorted(whole.keys() - {"header"})):
        arrays, buffer = dict(whole), io.BytesIO()
        array = arrays.pop(name)
        change = [{}, {name: array[None]}, {name: array.astype("c8")}][number % 3]
        np.savez(buffer, **arrays | change)
        assert_refused(tmp_path / "run.npz", buffer.getvalue(), "missing or misshapen")


def test_an_unwritable_path_fails_before_the_search(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"Cannot write .*missing"):
        sj.solve(bowl()[0], 0, budget=200_000, checkpoint=tmp_path / "missing" / "run.npz")


@pytest.mark.slow
@pytest.mark.optimized(True)  # as the other process is
@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_resumes_to_exactly_the_uninterrupted_answer(tmp_path, sent):
    path = tmp_path / "run.npz"
    # A shell's background job ignores SIGINT and passes that on, so ask for Ctrl-C explicitly.
    script = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from simjax.cli import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", script, "solve", "mm1", "--json", "--budget", "2e6"]

    def spent():
        return int(np.load(path)["record.replications"].max()) if path.exists() else 0

    with subprocess.Popen([*command, "--checkpoint", path], stdout=subprocess.PIPE) as process:
        while spent() < 100_000 and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(sent)
        printed = process.communicate()[0]
    assert 100_000 <= spent() < 2_000_000
    assert sent == signal.SIGKILL or json.loads(printed)["status"] == "interrupted"
    resumed = subprocess.run([*command, "--checkpoint", path], capture_output=True, check=True)
    whole = sj.solve(sj.problems.get("mm1"), 0, budget=2_000_000)
    assert json.loads(resumed.stdout) == summary_of(whole)
