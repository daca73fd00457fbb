"""Exact answers for queues, lines and inventories."""

import math

import numpy as np
from scipy import sparse, stats
from scipy.sparse import linalg


def stationary(start, moves):
    """The states that can be reached, and their long-run probabilities.

    `moves(state)` yields pairs of a rate and a next state.
    """
    states, numbers, entries = [start], {start: 0}, []
    for number, state in enumerate(states):
        for rate, after in moves(state):
            if rate and numbers.setdefault(after, len(states)) == len(states):
                states.append(after)
            if rate:
                entries += [(rate, numbers[after], number), (-rate, number, number)]
    rates, rows, columns = zip(*entries, strict=True)
    balance = sparse.csc_array((rates, (rows, columns)))
    found = np.r_[1, linalg.spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel())]
    return states, found / found.sum()


def line_throughput(rates, buffers, failure=0.0, repair=1.0):
    """Exponential machines that block after service, and fail only while they work."""
    count = len(rates)

    def working(between):
        """`between[i]` counts the jobs that machine i has done and the next has not."""
        blocked = [False] * count
        for i in reversed(range(count - 1)):
            blocked[i] = between[i] + blocked[i + 1] == buffers[i] + 2
        return [not blocked[i] and (i == 0 or between[i - 1] > 0) for i in range(count)]

    def moves(state):
        between, up = state
        for i, works in enumerate(working(between)):
            flipped = (*up[:i], not up[i], *up[i + 1 :])
            yield failure * works if up[i] else repair, (between, flipped)
            after = tuple(jobs + (j == i) - (j == i - 1) for j, jobs in enumerate(between))
            yield rates[i] * (works and up[i]), (after, up)

    states, shares = stationary(((0,) * (count - 1), (True,) * count), moves)
    return rates[-1] * shares @ [between[-1] > 0 and up[-1] for between, up in states]


def erlang(rate, mean_service, servers, buffer=400, mean_patience=math.inf):
    """The measures of an M/M/c queue, perhaps with a finite buffer and exponential patience."""
    present = np.arange(servers + buffer + 1)
    waiting, serving = np.maximum(present - servers, 0), np.minimum(present, servers)
    leaving = serving / mean_service + waiting / mean_patience
    shares = np.cumprod(np.r_[1, rate / leaving[1:]])
    shares /= shares.sum()
    return {
        "queue": shares @ waiting,
        "present": shares @ present,
        "utilization": shares @ serving / servers,
        "throughput": shares @ serving / mean_service,
        "abandoned": shares @ waiting / mean_patience / rate,
        "lost": shares[-1],
    }


def erlang_service_level(rate, mean_service, servers, target):
    """The share who wait at most `target` in an M/M/c queue."""
    load = rate * mean_service
    lost = stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)
    delayed = lost / (1 - load / servers * (1 - lost))
    return 1 - delayed * math.exp(-(servers - load) * target / mean_service)


def inventory_cost(levels, shortage, setup, mean=200.0):
    """The long-run cost of (s, S), for 0 <= s; past S, a higher s changes nothing."""
    top = np.asarray(levels, float)[..., 1]
    point = np.minimum(np.asarray(levels, float)[..., 0], top)
    gap, tail = top - point, (1 + shortage) * mean * np.exp(-point / mean)
    return mean + (setup + point - mean + gap * (point + gap / 2) / mean + tail) / (1 + gap / mean)
