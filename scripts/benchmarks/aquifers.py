"""What a constant storage adds to a step, and what many wells add."""

import statistics

import numpy as np
from common import heated_from_below, running, seconds_a_step

STORAGE = {"flow.storage": 1e-3}
OPEN = {"boundary.ymax.p": 0}


def ratio(case, plain, changed, steps):
    with running(case, plain) as (first, _), running(case, plain | changed) as (second, _):
        pairs = [[seconds_a_step(run, steps) for run in (first, second)] for _ in range(12)][2:]
    return statistics.median(a for a, _ in pairs), statistics.median(b / a for a, b in pairs)


def wells(count, rate):
    places = np.random.default_rng(0).uniform([0.1, 0.1], [1.9, 0.9], (count, 2)).tolist()
    return {
        f"wells.w{k}": {"at": at, "radius": 0.006, "rate": rate.format(k), "T": 0.5}
        for k, at in enumerate(places)
    }


for label, nodes, plain, changed in [
    ("storage, closed", (384, 96), {}, STORAGE),
    ("storage, closed", (1024, 1024), {}, STORAGE),
    ("storage, closed", (64, 64, 64), {}, STORAGE),
    ("storage, open", (384, 96), OPEN, STORAGE),
    ("storage, open", (1024, 1024), OPEN, STORAGE),
    ("storage, alpha = exp(-T)", (384, 96), {"flow.alpha": "exp(-T)"}, STORAGE),
    ("1000 wells over 1", (1024, 512), OPEN | wells(1, "1e-3"), wells(1000, "1e-3")),
    (
        "1000 wells that vary over 1",
        (1024, 512),
        OPEN | wells(1, "1e-3"),
        wells(1000, "1e-3*sin(t + {})"),
    ),
]:
    case = heated_from_below(nodes, step=2e-6)
    seconds, cost = ratio(case, plain, changed, 5 + 3_000_000 // int(np.prod(nodes)))
    print(f"{label:>28} on {nodes!s:>14}: {cost:.2f} times {1e3 * seconds:.2f} ms", flush=True)
