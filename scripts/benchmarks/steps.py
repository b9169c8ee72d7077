"""Automatic steps, in whole processes on one core.

steps.py daily              ten years of daily data, against daily given steps
steps.py [COMMIT] [NAME]    the steps and the time of the examples, against those of a commit
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from processes import pin_to_one_core, solved
from releases import RELEASE, ROOT, built

from parspec import examples

DAYS = 3650
#: The part of these long examples that is run. `measured` needs a file beside it.
PARTS = {"layer": 1, "plumes": 0.015, "porous-bed": 0.25, "co2": 0.5, "measured": 0}


def daily_cases(folder):
    """An aquifer beside a river, in metres and days. Each case has one series with daily noise."""
    random, days = np.random.default_rng(1), np.arange(DAYS + 1)
    season = np.sin(2 * np.pi * days / 365)
    rain = random.exponential(2e-3, len(days)) * (random.random(len(days)) < 0.4)
    pumping = 1000 + 300 * season + 100 * random.normal(size=len(days))
    stage = season + 0.05 * random.normal(size=len(days))
    for name, values in {"rain": rain, "pumping": pumping, "river stage": stage}.items():
        path = Path(folder, f"{name}.csv")
        np.savetxt(path, np.column_stack([days, values]), "%.6g", ",", header="t,Q", comments="")
        case = {
            "fields": {"Q": {"file": str(path), "interpolation": "step"}},
            "domain": {"x": [0, 1000], "y": [0, 1000], "degree": 12, "edges": "auto"},
            "flow": {"inertia": 0, "alpha": 1 / 500, "storage": 0.1, "initial_pressure": 0},
            "boundary": {"xmax": {"p": "Q" if name == "river stage" else 0}},
            "output": {"probes": {"gauge": [900, 500]}},
        }
        case["flow"] |= {"source": "Q"} if name == "rain" else {}
        if name == "pumping":
            case["wells"] = {"pump": {"at": [800, 500], "radius": 20, "rate": "-Q"}}
        yield name, case


def daily():
    with tempfile.TemporaryDirectory() as folder:
        for name, case in daily_cases(folder):
            timings = (
                {"step": step, "scheme": scheme}
                for step, scheme in (("auto", "bdf2"), (1, "bdf2"), (1, "euler"))
            )
            (seconds, own), *given = (
                solved(ROOT, case | {"time": {"end": DAYS} | own}, "run") for own in timings
            )
            print(
                f"{name:>12}: {own['steps']} steps and {own['solver']['rejected_steps']} "
                f"rejected, in {seconds:.1f} s: {seconds / given[0][0]:.2f} times as long as daily "
                f"steps of bdf2, and {seconds / given[1][0]:.2f} times as of euler",
                flush=True,
            )


def against(release, names):
    for name in names or examples.paths():
        case = examples.document(name)
        if "time" in case and PARTS.get(name, 1):
            case["time"]["end"] = f"{PARTS.get(name, 1)}*({case['time']['end']})"
            (before, then), (after, now) = (solved(tree, case, "run") for tree in (release, ROOT))
            steps = [own["steps"] + own["solver"]["rejected_steps"] for own in (then, now)]
            print(
                f"{name:>18}: {steps[0]} steps in {before:.2f} s, now {steps[1]} in {after:.2f} s: "
                f"{after / before:.2f} times as long",
                flush=True,
            )


pin_to_one_core()
if sys.argv[1:] == ["daily"]:
    daily()
else:
    commits = [word for word in sys.argv[1:] if word not in examples.paths()]
    with built(commits[0] if commits else RELEASE) as tree:
        against(tree, [word for word in sys.argv[1:] if word not in commits])
