"""A week of a production line: three machines that break down at random, with a buffer before the last two."""

import random

import simpy

MINUTES = 5 * 16 * 60
# By machine, in minutes: the time for one part, the mean time between breakdowns, and the mean time of a repair.
MACHINES = [(4.0, 300, 25), (4.2, 250, 20), (4.0, 350, 30)]
# The weekly cost of one place in each buffer.
PLACE_COSTS = 10, 14


def _machine(clock, rng, timing, source, sink):
    cycle, uptime, repair = timing
    until_breakdown = rng.expovariate(1 / uptime)
    while True:
        if source is not None:
            yield source.get(1)
        work = rng.uniform(0.7 * cycle, 1.3 * cycle)
        until_breakdown -= work
        if until_breakdown < 0:
            work += rng.expovariate(1 / repair)
            until_breakdown = rng.expovariate(1 / uptime)
        yield clock.timeout(work)
        yield sink.put(1)


def week(first_buffer, second_buffer, seed):
    """Return the weekly cost of these buffers, and the parts that the line makes in one random week."""
    rng = random.Random(seed)
    clock = simpy.Environment()
    buffers = [simpy.Container(clock, capacity=size) for size in (first_buffer, second_buffer)]
    finished = simpy.Container(clock)
    for timing, source, sink in zip(MACHINES, [None, *buffers], [*buffers, finished], strict=True):
        clock.process(_machine(clock, rng, timing, source, sink))
    clock.run(until=MINUTES)
    return {"cost": PLACE_COSTS[0] * first_buffer + PLACE_COSTS[1] * second_buffer, "parts": finished.level}
