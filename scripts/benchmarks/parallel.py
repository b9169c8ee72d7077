"""Two ranks and two threads against one, beside what two independent runs gain; and a forecast."""

import os
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import heated_from_below

from parspec.case.load import load_case
from parspec.checks.cost import Network, direct_step_cost, efficiency
from parspec.cluster.scaling import Study, time_point

GRIDS = [([1536, 256], True), ([128, 128, 64], True), ([96] * 3, False), ([128] * 3, True)]
ROUNDS, BATCHES = 2, 5


def step_seconds(case, ranks=1, threads=1, launcher="mpiexec"):
    study = Study([ranks], False, 5, BATCHES, launcher, 900, [], threads)
    with tempfile.TemporaryDirectory() as folder:
        batches = time_point(case, ranks, study, Path(folder))["batches"][1:]
    return [sum(batch.values()) - batch["output"] for batch in batches]


def side_by_side(case):
    """Half of the time of a step, while each core has a run of its own."""
    launchers = [f"taskset -c {core} mpiexec --bind-to none" for core in os.sched_getaffinity(0)]
    with ThreadPoolExecutor() as pool:
        runs = pool.map(lambda launcher: step_seconds(case, launcher=launcher), launchers[:2])
        return [max(pair) / 2 for pair in zip(*runs, strict=True)]


WAYS = {
    "one rank": step_seconds,
    "two ranks": lambda case: step_seconds(case, ranks=2),
    "two threads": lambda case: step_seconds(case, threads=2),
    "two runs": side_by_side,
}

# On a shared machine, two cores wait for whichever is slowed, so the best time tells too.
for nodes, periodic in GRIDS:
    case, seconds = load_case(heated_from_below(nodes, periodic)), {name: [] for name in WAYS}
    for name in [*WAYS] * ROUNDS:
        seconds[name] += WAYS[name](case)
    for label, choose in (("best", min), ("median", statistics.median)):
        one, *others = (choose(own) for own in seconds.values())
        gains = (f"{name} {one / own:.2f}" for name, own in zip([*WAYS][1:], others, strict=True))
        print(f"{nodes}, {label}: {1e3 * one:.1f} ms; " + ", ".join(gains), flush=True)

print("\nThe model's forecast for 1024^3 nodes, with periodic sides and automatic steps")
large = load_case(heated_from_below([1024] * 3, True, "auto"))
for ranks, threads in ((64, 16), (128, 8), (256, 4), (1024, 1)):
    sent = direct_step_cost(large, ranks).bytes
    parts = (efficiency(large, ranks, threads, Network(speed, 2e-6)) for speed in (0.5e9, 2e9))
    print(f"{ranks:5} x {threads:2}: {sent / 1e6:.0f} MB; " + ", ".join(f"{p:.0%}" for p in parts))
