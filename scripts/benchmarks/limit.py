"""How near a step comes to the limits that this core's arithmetic and memory set.

The flops are those of the transforms, derivatives and condensations that the step makes. The bytes
are the least that a step moves if no field stays in the cache: it reads two states' scalars and one
velocity, writes the new state, and writes and reads the modes of each direct solve.
"""

import math
import os
import statistics
import timeit

import numpy as np
from common import FOLD, developed, seconds_a_step

from parspec.doctor.libraries import product_rate
from parspec.grid.pointwise import combine
from parspec.parallel.timers import TIMERS

STEPS, BATCHES = 10, 9
CASES = {
    "1536 x 256, periodic": ([1536, 256], True, {}),
    "1024 x 1024, periodic": ([1024, 1024], True, {}),
    "1024 x 1024, walls": ([1024, 1024], False, {}),
    "128 x 128 x 64": ([128, 128, 64], True, {}),
    "512 x 256, viscous": ([512, 256], True, {"flow.viscosity": 1e-3}),
    "1536 x 256, a fold": ([1536, 256], True, FOLD),
    "1536 x 256, dispersion": ([1536, 256], True, {"heat.dispersivity": [2e-3, 2e-4]}),
}


def bandwidth():
    """In bytes a second, of a sum of fields that are far larger than the caches."""
    out, a, b = np.ones((3, 2**12, 2**12))
    return 3 * out.nbytes / min(timeit.repeat(lambda: combine(out, [(a,), (2.0, b)]), number=1))


def solves(model):
    return sum(
        own.solves + own.iterations for name, own in model.counts.items() if name != "brinkman"
    )


os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
peak, flow = max(product_rate(1000) for _ in range(3)), bandwidth()
print(f"One core does {peak / 1e9:.0f} GFlop/s, and moves {flow / 1e9:.1f} GB/s. For each node:")
print(f"{'':>24}  solves   flops   bytes  limit, ns  step, ns  share")
for name, (nodes, periodic, changes) in CASES.items():
    with developed(nodes, periodic, changes, 1e-6) as (run, job):
        size, before = math.prod(nodes), (TIMERS.flops, solves(job.model))
        seconds = statistics.median(seconds_a_step(run, STEPS) for _ in range(BATCHES)) / size
        flops = (TIMERS.flops - before[0]) / (STEPS * BATCHES * size)
        made = (solves(job.model) - before[1]) / (STEPS * BATCHES)
        moved = 8 * (2 + len(nodes) + len(run.stepper.states[0].fields) + 2 * made)
    limit = max(flops / peak, moved / flow)
    print(
        f"{name:>24}{made:8.1f}{flops:8.0f}{moved:8.0f}{1e9 * limit:11.1f}{1e9 * seconds:10.1f}"
        f"{limit / seconds:7.0%}",
        flush=True,
    )
