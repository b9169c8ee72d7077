"""What a node costs in a step of the periodic layer with elements, on small and large grids;
and what each further scalar costs."""

import math
import statistics
from contextlib import ExitStack

from common import heated_from_below, running, seconds_a_step

SIZES = [(384, 96), (1536, 256), (1024, 1024), (4096, 1024)]

with ExitStack() as stack:
    runs = [stack.enter_context(running(heated_from_below(n, True, 2e-6)))[0] for n in SIZES]
    rounds = [
        [
            1e9 * seconds_a_step(run, 2 + 2**21 // math.prod(nodes)) / math.prod(nodes)
            for run, nodes in zip(runs, SIZES, strict=True)
        ]
        for _ in range(10)
    ][1:]
for i, (across, up) in enumerate(SIZES):
    cost, ratio = (
        statistics.median(f(r) for r in rounds)
        for f in (lambda r, i=i: r[i], lambda r, i=i: r[i] / r[0])
    )
    print(f"{across:>5} x {up:<5} {cost:5.1f} ns a node, {ratio:.2f} times the first")


COUNTS = (1, 2, 4, 8)
with ExitStack() as stack:
    tracer = {"diffusivity": 0.5, "initial": "y"}
    cases = [
        heated_from_below((384, 96), True) | {"scalars": {f"S{i}": tracer for i in range(1, count)}}
        for count in COUNTS
    ]
    runs = [stack.enter_context(running(case))[0] for case in cases]
    rounds = [[seconds_a_step(run, 20) for run in runs] for _ in range(16)][1:]
for i, count in enumerate(COUNTS):
    print(f"{count} scalars: {statistics.median(r[i] / r[0] for r in rounds):.2f} times one")
