"""Discrete-event models: a next-event loop, queueing networks, and steady-state analysis.

Call these inside your `model(x, key)`. Whatever they are given may depend on x, apart from sizes.
"""

from simjax.events._declarations import Arrivals, Breakdowns, Station
from simjax.events._handlers import Event, Run, run
from simjax.events._network import network
from simjax.events._recursions import line, waits
from simjax.events._steady_state import batch_means, regenerative, warmup

__all__ = [
    "Arrivals",
    "Breakdowns",
    "Event",
    "Run",
    "Station",
    "batch_means",
    "line",
    "network",
    "regenerative",
    "run",
    "waits",
    "warmup",
]
