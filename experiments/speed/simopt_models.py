"""SimOpt's own models, set up to be the workloads. Each maps x to a model and its value."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.speed import models

os.environ["MRG32K3A_BACKEND"] = "rust"

from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.models.mm1queue import MM1Queue
from simopt.models.san import SAN
from simopt.models.sscont import SSCont


def queue(mean_service: float) -> tuple[Any, list[str]]:
    factors = {"lambda": 1.0, "mu": 1 / mean_service, "warmup": 0, "people": models.CUSTOMERS}
    return MM1Queue(factors), ["avg_sojourn_time"]


queue_drawing_inside = queue


def network(means: np.ndarray) -> tuple[Any, list[str]]:
    arcs = [(1, 2), (1, 3), (2, 3), (2, 4), (3, 4), (4, 5)]
    model = SAN({"num_nodes": 5, "arcs": arcs, "arc_means": tuple(means.tolist())})
    return model, ["longest_path_length"]


def inventory(reorder_point: float) -> tuple[Any, list[str]]:
    factors = {
        "s": reorder_point,
        "S": reorder_point + models.ORDER_GAP,
        "demand_mean": models.MEAN_DEMAND,
        "lead_mean": 1e-12,  # it must be positive
        "backorder_cost": models.SHORTAGE_COST,
        "fixed_cost": models.SETUP_COST,
        "variable_cost": models.UNIT_COST,
        "n_days": models.PERIODS,
        "warmup": 0,
    }
    return SSCont(factors), ["avg_backorder_costs", "avg_order_costs", "avg_holding_costs"]


def runner(model: Any, parts: list[str]) -> Callable[[int, int], np.ndarray]:
    """A function from a seed and n to a row of values, each the sum of these responses."""

    def run(seed: int, n: int) -> np.ndarray:
        streams = [MRG32k3a(s_ss_sss_index=[seed, each, 0]) for each in range(model.n_rngs)]
        model.before_replicate(streams)
        responses = (model.replicate()[0] for _ in range(n))
        return np.array([[sum(each[part] for part in parts) for each in responses]])

    return run
