"""Two published SimPy models, against what their authors' own code gives."""

import numpy as np
import pytest
from jax.tree_util import Partial

import simjax as sj
from experiments.speed.event_models.in_simjax import urgent_care_run
from tests.events.supply_chain import made_up_record, on_record
from tests.helpers import assert_agrees

pytestmark = [pytest.mark.slow, pytest.mark.optimized(True)]

# The mean and its standard error over 1,000 runs of treat-sim (Monks and Harper 2023).
TREAT_SIM = {
    "arrivals": (227.25, 0.5),
    "triage": (31.16, 0.57),
    "registration": (103.72, 0.75),
    "examination": (25.36, 0.28),
    "cubicle": (133.15, 0.81),
    "trauma": (151.94, 2.42),
    "trauma cubicle": (17.52, 0.41),
    "throughput": (163.65, 0.28),
}


def test_the_urgent_care_centre_has_treat_sim_s_waits():
    def model(x, key):
        run = urgent_care_run(x, key, as_published=True)
        found = run.means | {"arrivals": run.counts["came"], "throughput": run.counts["stay"].sum()}
        return [found[name] for name in TREAT_SIM]

    found, (means, errors) = (
        sj.estimate(model, 1.0, 0, n=4000),
        np.array(list(TREAT_SIM.values())).T,
    )
    assert_agrees(
        sj.Estimate(np.array(found.mean), np.hypot(found.stderr, errors), 1000),
        means,
        precision=0.03,
    )


@pytest.mark.filterwarnings("ignore:The output of model ignores its key")
def test_the_supply_chain_gives_agarwal_s_figures_on_the_same_demands_and_delays():
    def model(demands, delays, x, key):
        return on_record(x, key, demands, delays)

    x = {
        "base": np.array([1500.0, 300, 500, 150, 300]),
        "reorder": np.array([700.0, 150, 200, 70, 100]),
    }
    fill_rates, stocks = sj.simulate(Partial(model, *made_up_record(0)), x, 0, n=1)
    np.testing.assert_allclose(fill_rates[0], [0.97329, 0.89544, 1, 0.87247, 0.80059], atol=1e-5)
    np.testing.assert_allclose(
        stocks[0], [553.68889, 96.05, 188.81944, 53.76944, 76.99444], rtol=1e-6
    )
