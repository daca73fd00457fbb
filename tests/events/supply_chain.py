"""Agarwal's (2019) network of six stocking points, with backorders.

Each point has three processes that wake every day, so its result rests on their order.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax

import simjax as sj
from simjax.events import Source, Variable

SUPPLIERS, LEAD_TIMES = np.array([0, 0, 1, 1, 3, 3]), np.array([0, 3, 4, 4, 2, 2])
POINTS, DAYS = 6, 360


def supply_chain(demand, delay, x, key):
    """Each point's fill rate and mean stock. `demand` and `delay` take p, a point and a day."""
    base, reorder = jnp.r_[10_000, x["base"]], jnp.r_[0, x["reorder"]]
    on_hand, position = Variable(0.9 * base), Variable(0.9 * base)
    owed, placed = Variable(jnp.zeros(POINTS)), Variable(jnp.zeros(POINTS, int))
    orders = Variable(jnp.zeros((POINTS * 2 * DAYS, 2)))  # for each supplier: how much, for whom

    def add(p, variable, amount):
        p.write(variable, p.read(variable) + amount)

    def take(p, point, amount):
        with p.when(point > 0):  # the plant never runs short
            add(p, on_hand[point], -amount)
            add(p, position[point], -amount)

    def review(p, point):
        p.wait(1.0)
        with p.when(p.read(position[point]) <= 1.05 * reorder[point]):
            amount, supplier = base[point] - p.read(on_hand[point]), jnp.asarray(SUPPLIERS)[point]
            p.write(
                orders[supplier * 2 * DAYS + p.read(placed[supplier])], jnp.array([amount, point])
            )
            add(p, placed[supplier], 1)
            add(p, position[point], amount)

    def ship(p, amount, point):
        p.wait(jnp.asarray(LEAD_TIMES)[point] + delay(p, point, p.now.astype(int)))
        add(p, on_hand[point], amount)

    def fill_orders(p, point):
        def wait_while(holds):
            lax.while_loop(lambda _: holds(), lambda _: p.wait(1.0), None)

        def fill(number):
            wait_while(lambda: p.read(placed[point]) == number)
            amount, customer = p.read(orders[point * 2 * DAYS + number])
            take(p, point, ready := jnp.minimum(amount, p.read(on_hand[point])))
            wait_while(lambda: p.read(on_hand[point]) < amount - ready)
            take(p, point, amount - ready)
            p.start(ship, amount, customer.astype(int))
            return number + 1

        lax.while_loop(lambda _: True, fill, 0)

    def sell(p, point):
        here = point == jnp.arange(POINTS)
        p.record("stock", p.read(on_hand[point]), where=here)
        p.wait(1.0)
        wanted = jnp.where(point > 0, demand(p, point, p.now.astype(int)), 0)
        take(p, point, sold := jnp.minimum(wanted + p.read(owed[point]), p.read(on_hand[point])))
        add(p, owed[point], wanted - sold)
        p.record("wanted", wanted, where=here)
        p.record("late", jnp.maximum(wanted - sold, 0), where=here)

    def daily(step, p, point):
        p.forever(lambda: step(p, point))

    def open_point(p):
        for process in (
            functools.partial(daily, review),
            fill_orders,
            functools.partial(daily, sell),
        ):
            p.start(process, p.number)

    run = sj.events.processes(
        key, Source(open_point, count=POINTS), until=DAYS - 1, max_events=10**4
    )
    return 1 - run.totals["late"][1:] / (run.totals["wanted"][1:] + 1e-5), run.means["stock"][1:]


def on_record(x, key, demands, delays):
    """The same for a demand and a delay for each point and day."""

    def look_up(table, p, point, day):
        return table[point, day]

    return supply_chain(
        functools.partial(look_up, demands), functools.partial(look_up, delays), x, key
    )


def made_up_record(seed):
    draw = np.random.default_rng(seed)
    demands = draw.gamma(2.0, [[0], [25], [10], [0], [5], [10]], (POINTS, DAYS)).round()
    return demands, draw.integers(0, 4, (POINTS, DAYS))
