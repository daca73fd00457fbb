"""The loop's code does not grow with the model, and is traced once."""

import functools

import jax
import pytest

import simjax as sj
from experiments.speed.event_models.in_simjax import line, line_network
from simjax._src.events import loop
from simjax._src.jaxpr import internals


def turn_of(model):
    (whole,) = (
        x
        for x in jax.make_jaxpr(model)(1.0, jax.random.key(0)).eqns
        if x.primitive.name == internals.EVENTS
    )
    scans = (
        x for x in internals.all_equations(whole.params["jaxpr"]) if x.primitive.name == "scan"
    )
    (turn,) = (
        x.params["jaxpr"] for x in scans if internals.defined_at(x.params["jaxpr"])[0] == "turn"
    )
    return [each.primitive.name for each in internals.all_equations(turn)]


@pytest.mark.parametrize("model", [line, pytest.param(line_network, marks=pytest.mark.slow)])
def test_a_turn_of_forty_unlike_stations_is_as_long_as_one_of_eight(model):
    few, many = (turn_of(functools.partial(model, count)) for count in (8, 40))
    assert few.count("simjax_draw") == many.count("simjax_draw") == 3
    assert len(many) < 1.15 * len(few)


def test_a_repeated_call_traces_no_loop_and_an_edited_model_does(monkeypatch):
    traced, simulate, time = [], loop.simulate, 0.125
    monkeypatch.setattr(loop, "simulate", lambda *given: (traced.append(1), simulate(*given))[1])

    def model(x, key):
        def job(p):
            p.wait(time)
            p.wait(x)

        return sj.events.processes(key, sj.events.Source(job), max_events=9).duration

    def traced_anew(x):
        return float(jax.jit(lambda x: model(x, 0))(x))

    found = [traced_anew(1.0), traced_anew(2.0)]
    time = 0.25
    assert ([*found, traced_anew(1.0)], len(traced)) == ([1.125, 2.125, 1.25], 2)
