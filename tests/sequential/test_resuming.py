"""A learner's checkpoint."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import simjax as sj
from simjax._src.driver import fingerprint
from simjax._src.sequential import rounds
from tests.helpers import slowly
from tests.sequential.test_processes import TWO

FIXTURES = Path(__file__).parents[1] / "fixtures"
LEARNERS = {
    "q-learning": {"discount": 0.8},
    "sarsa": {"discount": 0.8},
    "actor-critic": {"discount": 0.8},
    "approximate-policy-iteration": {"discount": 0.8},
    "r-smart": {"average": True},
    "pursuit-automata": {"horizon": 3},
    "rollout": {"horizon": 3},
    "asa": {"horizon": 3},
    "evolutionary-policy-iteration": {"discount": 0.5},
}
EACH = slowly(LEARNERS, ["q-learning", "rollout"])


def learned(name, mdp=TWO, key=0, **options):
    return sj.sequential.solve(mdp, key, solver=name, budget=60_000, **LEARNERS[name], **options)


def interrupt(name, path, monkeypatch):
    def ctrl_c(count, began):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(rounds, "next_count", ctrl_c)
        with pytest.raises(KeyboardInterrupt):
            learned(name, checkpoint=path)


@pytest.mark.parametrize("name", EACH)
def test_a_learner_resumes_to_the_answer_of_an_unbroken_run(name, tmp_path, monkeypatch):
    path = tmp_path / "learner.npz"
    interrupt(name, path, monkeypatch)
    assert np.load(path)["learner[0]"] == 1
    resumed, whole = learned(name, checkpoint=path), learned(name)
    assert (resumed.policy.tolist(), resumed.transitions) == (
        whole.policy.tolist(),
        whole.transitions,
    )
    for field in "q", "values", "weights":
        if getattr(whole, field) is not None:
            np.testing.assert_allclose(getattr(resumed, field), getattr(whole, field), rtol=1e-5)


@pytest.mark.parametrize("name", EACH)
def test_version_1_checkpoints_of_learners_resume(name, tmp_path, monkeypatch):
    """Each fixture was stopped after one round."""
    monkeypatch.setattr(fingerprint, "versions", lambda *_: "a later release")
    path = shutil.copy(FIXTURES / f"checkpoint-1-learner-{name}.npz", tmp_path)
    with warnings.catch_warnings(action="ignore", category=sj.SimjaxWarning):  # of the upgrade
        resumed = learned(name, checkpoint=path)
    assert resumed.policy.tolist() == learned(name).policy.tolist()


def test_another_run_s_checkpoint_is_refused(tmp_path):
    path = tmp_path / "learner.npz"
    learned("q-learning", checkpoint=path)
    other = sj.sequential.Tabular([np.eye(2)] * 2, np.ones((2, 2)))
    for call, difference in ({"key": 1}, "key"), ({"mdp": other}, "process data"):
        with pytest.raises(ValueError, match=f"differs in {difference}"):
            learned("q-learning", checkpoint=path, **call)
    with pytest.raises(TypeError, match="takes no checkpoint"):
        sj.sequential.solve(TWO, 0, discount=0.8, checkpoint=path)
