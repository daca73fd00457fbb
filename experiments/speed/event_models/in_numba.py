"""Models as one would write them by hand for speed: a heap of dates, and a ring for each queue."""

import heapq

import numba
import numpy as np

from experiments.speed.event_models.sizes import CUSTOMERS, LOAD, SERVICES

_RING = 4096


@numba.njit(fastmath=True, inline="always")
def _sink(heap: np.ndarray, size: int, date: float) -> None:
    """Put a date in place of the heap's first."""
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size:
            child += heap[child + 1] < heap[child]
        if date <= heap[child]:
            break
        heap[place], place = heap[child], child
    heap[place] = date


@numba.njit(fastmath=True, inline="always")
def _rise(heap: np.ndarray, place: int, date: float) -> None:
    while place and date < heap[(place - 1) // 2]:
        heap[place], place = heap[(place - 1) // 2], (place - 1) // 2
    heap[place] = date


@numba.njit(fastmath=True)
def queue(generator: np.random.Generator, servers: int, n: int) -> np.ndarray:
    """The mean wait in each of `n` runs."""
    gap = 1 / LOAD / servers
    until, heap, ring, means = CUSTOMERS * gap, np.empty(servers), np.empty(_RING), np.empty(n)
    for run in range(n):
        arrival, busy, first, last = gap * generator.standard_exponential(), 0, 0, 0
        total, count = 0.0, 0
        while True:
            departs = busy > 0 and heap[0] <= arrival
            now = heap[0] if departs else arrival
            if now > until:
                break
            if not departs:
                arrival += gap * generator.standard_exponential()
                if busy == servers:
                    ring[last % _RING], last = now, last + 1
                    continue
                _rise(heap, busy, now + generator.standard_exponential())
                busy, count = busy + 1, count + (now > until / 10)
            elif first < last:
                if now > until / 10:
                    total, count = total + now - ring[first % _RING], count + 1
                first += 1
                _sink(heap, busy, now + generator.standard_exponential())
            else:
                busy -= 1
                _sink(heap, busy, heap[busy])
        means[run] = total / count
    return means


@numba.njit(fastmath=True, inline="always")
def _service(generator: np.random.Generator, spreads: np.ndarray, station: int) -> float:
    if station % 2:
        return generator.gamma(2.0, spreads[station])
    return generator.lognormal(0.1, spreads[station])


@numba.njit(fastmath=True)
def line(generator: np.random.Generator, spreads: np.ndarray, n: int) -> np.ndarray:
    """The mean time in the line in `n` runs. The heap holds a date, a station and an arrival."""
    count, means = len(spreads), np.empty(n)
    rings = np.empty((count, _RING // 16))
    for run in range(n):
        due, free = [(generator.standard_exponential(), -1, 0.0)], np.full(count, 2)
        firsts, lasts, total, done = np.zeros(count, np.int64), np.zeros(count, np.int64), 0.0, 0
        while due:
            now, station, came = heapq.heappop(due)
            if station < 0:
                if now > SERVICES / count:
                    continue
                came = now
                heapq.heappush(due, (now + generator.standard_exponential(), -1, 0.0))
            elif firsts[station] < lasts[station]:
                other = rings[station, firsts[station] % (_RING // 16)]
                heapq.heappush(due, (now + _service(generator, spreads, station), station, other))
                firsts[station] += 1
            else:
                free[station] += 1
            station += 1
            if station == count:
                total, done = total + now - came, done + 1
            elif free[station]:
                free[station] -= 1
                heapq.heappush(due, (now + _service(generator, spreads, station), station, came))
            else:
                rings[station, lasts[station] % (_RING // 16)] = came
                lasts[station] += 1
        means[run] = total / done
    return means
