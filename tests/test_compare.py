"""Studies: their runs, intervals, files and failures."""

import csv
import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import simjax as sj
from simjax._src.comparison import batch
from simjax._src.comparison.result import _mean_with_interval
from tests.helpers import bowl

FIXTURE = Path(__file__).parent / "fixtures" / "comparison-1.json"


def depot(**changes):
    options = {
        "problems": ["depot"],
        "solvers": ["sa", "spsa"],
        "key": 0,
        "runs": 4,
        "budget": 1000,
    }
    return sj.compare(**options | changes)


def test_runs_side_by_side_are_those_of_solve(monkeypatch):
    widths, stacked = [], batch.finish_stages_stacked
    monkeypatch.setattr(
        batch,
        "finish_stages_stacked",
        lambda runs, *rest: (widths.append(len(runs)), stacked(runs, *rest)),
    )
    study, problem = depot(), sj.problems.get("depot")
    assert widths == [4, 4]
    for trial in study.trials[:4]:
        key = jax.random.fold_in(jax.random.key(0), trial.run)
        alone = sj.solve(problem, key, solver="sa", budget=1000, evaluations=200)
        np.testing.assert_allclose(trial.x, alone.x, rtol=1e-4)
        assert trial.values[-1] == pytest.approx(alone.value.mean, rel=1e-4)
        assert trial.replications == alone.replications
    starts = [study.values("depot", solver)[:, 0] for solver in study.solvers]
    np.testing.assert_array_equal(*starts)  # solvers share their keys, and runs do not
    assert len(set(starts[0])) == 4


@pytest.mark.slow
def test_the_table_s_interval_covers_the_exact_value_of_the_answers():
    problem, gap = bowl()
    study = sj.compare(problem, "ce", 0, runs=3000, budget=200, evaluations=50, marks=1)
    exact = 5 + 45 * gap([trial.x for trial in study.trials]).mean()
    groups = study.values(*study.problems, "ce")[:, -1].reshape(-1, 15)
    low, high = np.array([_mean_with_interval(each[:, None], 0.9)[1:, 0] for each in groups]).T
    assert np.mean((low <= exact) & (exact <= high)) == pytest.approx(0.9, abs=4 * 0.3 / 200**0.5)


def test_intervals_from_ten_runs_cover():
    samples = np.random.default_rng(0).normal(size=(10, 4000))
    _, low, high = _mean_with_interval(samples, 0.95)
    assert np.mean((low <= 0) & (high >= 0)) == pytest.approx(0.95, abs=4 * (0.0475 / 4000) ** 0.5)


def with_values(values, maximize):
    """A study in which `values[solver][run]` are the values along the budget."""
    study = sj.Comparison.load(FIXTURE)
    setup, trial = study.problems["depot"]._replace(maximize=maximize), study.trials[0]
    trials = {
        ("p", solver, run): trial._replace(
            problem="p", solver=solver, run=run, values=np.array(row)
        )
        for solver, rows in values.items()
        for run, row in enumerate(rows)
    }
    return dataclasses.replace(
        study, problems={"p": setup}, solvers=tuple(values), runs=2, marks=2, _trials=trials
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_the_table_pairs_runs_and_the_profile_counts_them(sign):
    values = {"slow": [[10, 8, 2], [30, 29, 22]], "fast": [[10, 0.5, 0], [30, 25, 20]]}
    study = with_values({name: sign * np.array(each) for name, each in values.items()}, sign < 0)
    slow, fast = study.table()
    assert (slow.mean, fast.mean, fast.behind) == (sign * 12, sign * 10, 0)
    assert (slow.behind_low, slow.behind, slow.behind_high) == (2, 2, 2)
    assert study.solvability("fast").mean.tolist() == [0, 0.5, 1]
    assert study.solvability("slow").mean.tolist() == [0, 0, 0]
    assert study.solvability("slow", tolerance=0.85).mean.tolist() == [0, 0.5, 1]


def test_labels_stay_text_in_csv_and_in_print():
    study = with_values({'=HYPERLINK("a,b")': [[1, 1, -1]] * 2, "a\nb": [[1, 1, 1]] * 2}, False)
    rows = list(csv.DictReader(study.to_csv().splitlines(keepends=True)))
    assert [(row["solver"], row["mean"]) for row in rows] == [
        ('\'=HYPERLINK("a,b")', "-1.0"),
        ("a\nb", "1.0"),
    ]
    assert len(str(study).splitlines()) == 4


def test_a_version_1_study_opens_whole(tmp_path):
    study, content = sj.Comparison.load(FIXTURE), json.loads(FIXTURE.read_text())
    study.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert again | {"table": None} == content | {"table": None}
    assert [row.failed for row in study.table()] == [0, 0, 2, 0]
    assert study.trials[0].x.dtype == np.float32


def test_a_failed_run_is_recorded_and_loses_no_other():
    def fragile(x, generator):
        if generator.random() < 0.007:
            raise OSError("no licence")
        return (x - 1) ** 2

    needy = sj.solvers.SAA(sample_size=100)
    problems = {"fragile": sj.Problem(sj.blackbox(fragile), 0.0)}
    with pytest.warns(sj.SimjaxWarning, match=r"\d+ of 40 runs failed.*no licence"):
        study = sj.compare(problems, ["spsa", needy], 0, runs=20, budget=30, evaluations=85)
    some, refused = study.table()
    assert 0 < some.failed == 20 - some.runs < 20
    assert some.mean < 1
    assert refused.failed == 20
    assert "budget=30 is too small" in study.trials[-1].message


def test_an_interrupted_study_resumes_and_another_s_file_is_refused(monkeypatch, tmp_path):
    path, evaluated, made = tmp_path / "study.json", batch._evaluated, []

    def interrupted(*arguments):
        made.append(arguments)
        if len(made) == 4:
            raise KeyboardInterrupt
        return evaluated(*arguments)

    whole = depot()
    monkeypatch.setattr(batch, "_evaluated", interrupted)
    with pytest.warns(sj.SimjaxWarning, match="interrupted"):
        part = depot(checkpoint=path)
    assert not part.complete
    assert len(part.trials) >= 3
    before = len(made)
    assert depot(checkpoint=path).to_json() == whole.to_json()
    assert len(made) - before == 8 - len(part.trials)
    kept = path.read_bytes()
    for change in {"key": 1}, {"budget": 2000}, {"solvers": {"sa": "spsa", "spsa": "sa"}}:
        with pytest.raises(ValueError, match="left untouched"):
            depot(checkpoint=path, **change)
    assert path.read_bytes() == kept


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problems": []}, "problems is empty"),
        ({"problems": ["depto"]}, "Did you mean 'depot'"),
        ({"solvers": {1: "sa"}}, "labels of solvers must be strings"),
        ({"runs": 1}, "runs=1 is too small"),
        ({"budget": {"other": 100}}, "budget has the labels"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        depot(**change)
