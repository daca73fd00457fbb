"""Discrete-event models: a next-event loop, queueing networks, and steady-state analysis.

Call these inside your `model(x, key)`. Whatever they are given may depend on x, apart from sizes.
"""

from simjax._src.events.declarations import Arrivals, Breakdowns, Station
from simjax._src.events.handlers import Event, Run, run
from simjax._src.events.network import network
from simjax._src.events.recursions import line, waits
from simjax._src.events.steady_state import batch_means, regenerative, warmup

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
