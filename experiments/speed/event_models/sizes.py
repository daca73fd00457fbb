"""The numbers of each model. Times are in minutes."""

import numpy as np

# M/M/c: a mean service of 1, and so many customers in a run, of whom the first tenth warm it up.
LOAD, CUSTOMERS = 0.9, 20_000

# The call centre: lognormal calls with a mean of 5, and an exponential patience.
SHIFTS, DAY = (0.0, 240.0, 480.0, 720.0), 960.0
AGENTS, CALLS = (60, 100, 80, 50), (12.0, 20.0, 16.0, 10.0)
TALK, PATIENCE = (np.log(5) - 0.18, 0.6), 3.0

# The emergency department: triage, a bed, a doctor, and for some a test and the doctor again.
WEEK, PATIENTS = 10_080.0, 0.2
NURSES, BEDS, DOCTORS, ANALYSERS = 2, 22, 5, 3
ACUITIES, TESTED = (0.1, 0.5, 0.4), 0.4
TRIAGE, EXAMINATION, TEST, REVIEW = (3.0, 5.0, 12.0), (2.7, 0.5), 25.0, (4.0, 12.0)
LONGEST_WAIT = 60.0  # for a bed, after which the least acute leave

# The job shop: each kind of job has its own route, and an operation takes an Erlang time of mean 1.
MACHINES, KINDS, OPERATIONS, JOBS, MONTH = 20, 10, 6, 2.8, 1000.0
ROUTES = np.concatenate(
    [np.random.default_rng(seed).permutation(MACHINES) for seed in range(3)]
).reshape(KINDS, OPERATIONS)

# The line: one job in each unit of time, through stations of two servers. Their times are lognormal
# and gamma in turn, each with a spread or a scale of its own. A run has so many services.
SERVICES = 20_000


def spreads(stations: int) -> np.ndarray:
    """For each station: the sigma of a lognormal with mu 0.1, or the scale of a gamma(2)."""
    return np.where(np.arange(stations) % 2, 0.7, 0.5) - 0.02 * np.arange(stations) / stations


# The urgent care centre of Nelson (2013), with the numbers of treat-sim (Monks and Harper 2023).
OPEN, TRAUMA, TREATED = 19 * 60.0, 0.12, 0.6
HOURLY = (
    np.array([71, 84, 265, 313, 444, 788, 942, 542, 494, 361, 348, 866, 541, 345, 159, 122, 66, 63])
    / 30
)
ROOMS = {
    "triage": 1,
    "registration": 1,
    "examination": 3,
    "trauma": 2,
    "cubicle": 1,
    "trauma cubicle": 1,
}
MEAN_TRIAGE, MEAN_TRAUMA, EXAMINED, LEAST_EXAMINED = 3.0, 90.0, (16.0, 3**0.5), 0.5


def _lognormal(mean: float, variance: float) -> tuple[float, float]:
    spread = np.log1p(variance / mean**2)
    return np.log(mean) - spread / 2, spread**0.5


LOGNORMAL = {
    "registration": _lognormal(5, 2),
    "cubicle": _lognormal(13.3, 2),
    "trauma cubicle": _lognormal(30, 4),
}
