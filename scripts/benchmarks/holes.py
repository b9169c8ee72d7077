"""Holes and tables: a step against a box's, the hot cylinder against FreeFEM, and a table of 27
points against as many commands. FreeFEM needs FreeFem++ on PATH (Debian's freefem++).
"""

import itertools
import math
import statistics
import subprocess
import sys
import time
from pathlib import Path

from common import FOLD, heated_from_below, launch, running, seconds_a_step

from parspec import examples

BLOCK = "abs(x - 1) < 0.25 and abs(y - 0.5) < 0.125"
SHAPES = {
    "block": {"holes.h": {"where": BLOCK}},
    "circle": {"holes.h": {"centre": [1, 0.5], "radius": 0.125 * math.sqrt(2)}},
    "fold, no hole": FOLD,
    "power law": {"flow.alpha": "(1 + speed^2/1e4)^-0.1"},
    "nanofluid": {"heat.source": "0.01*(dx(T)^2 + dy(T)^2)"},
}
CUBE = {
    "block": {"holes.h": {"where": "abs(x - 0.75) < 0.25 and abs(y - 0.75) < 0.25 and z < 0.25"}}
}
#: An independent value, which the mapped mesh of cylinder.edp confirms.
HEAT = 8.1964011
LISTS = {"N": [-0.5, 0.5, 2], "Le": [1, 2, 4], "Ra": [25, 50, 100]}


def steps():
    """The holes lie on edges of the box's own elements, and their walls are insulated. The last
    two cases have general terms instead.
    """
    for nodes, shapes in (
        ((256, 256), SHAPES),
        ((512, 512), dict([*SHAPES.items()][:3])),
        ((64, 64, 64), CUBE),
    ):
        for (label, changes), step in itertools.product(shapes.items(), (2e-6, "auto")):
            case, count = heated_from_below(nodes, step=step), 1 + 300_000 // math.prod(nodes)
            with running(case) as (box, _), running(case, changes) as (shape, _):
                box.advance(30), shape.advance(30)
                pairs = [[seconds_a_step(run, count) for run in (box, shape)] for _ in range(7)]
            print(
                f"{label:>14} {' x '.join(map(str, nodes)):>12}, step {step}: the box takes "
                f"{1e3 * statistics.median(a for a, _ in pairs):6.2f} ms; ratio "
                f"{statistics.median(b / a for a, b in pairs):.2f}",
                flush=True,
            )


def _parspec(degree):
    case = examples.document("hot-cylinder")
    del case["solute"], case["records"], case["heat"]["dufour"]
    case |= {"boundary": {"all": {"T": 0}, "cylinder": {"T": 1}}}
    case |= {"flow": {"inertia": 0, "force": [0, "Ra*T"]}}
    case |= {"diagnostics": {"heat": "2*pi*R*flux_T_cylinder"}}
    summary, _, seconds = launch(case, "steady", "--set", f"domain.degree={degree}")
    return summary["diagnostics"]["heat"], seconds


def _freefem(mesh, cells):
    script = Path(__file__).with_name("cylinder.edp")
    command = ["FreeFem++", "-nw", "-ns", "-v", "0", script, str(mesh), str(cells)]
    start = time.perf_counter()
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=600).stdout
    return float(output.split("heat")[-1].split()[0]), time.perf_counter() - start


def freefem():
    """Each on the first of its grids that has the heat within 1e-6."""
    codes = {
        "parspec": (_parspec, range(4, 12)),
        "FreeFEM, mapped": (lambda cells: _freefem(1, cells), range(12, 40, 2)),
        "FreeFEM, triangulated": (lambda cells: _freefem(0, cells), range(20, 60, 4)),
    }
    sizes = {
        name: next(size for size in tried if abs(solve(size)[0] / HEAT - 1) < 1e-6)
        for name, (solve, tried) in codes.items()
    }
    rounds = [[codes[name][0](size)[1] for name, size in sizes.items()] for _ in range(3)]
    for k, (name, size) in enumerate(sizes.items()):
        seconds = statistics.median(own[k] for own in rounds)
        ratio = statistics.median(own[k] / own[0] for own in rounds)
        print(f"{name}, size {size}: {seconds:.2f} s; ratio {ratio:.1f}", flush=True)


def table():
    case = examples.document("hot-cylinder")
    lists = [f"--vary={name}={','.join(map(str, values))}" for name, values in LISTS.items()]
    together, apart = launch(case, "sweep", *lists)[2], 0.0
    for values in itertools.product(*LISTS.values()):
        settings = [f"--set={name}={value}" for name, value in zip(LISTS, values, strict=True)]
        apart += launch(case, "steady", *settings)[2]
    print(f"the table: {together:.1f} s; 27 commands: {apart:.1f} s; ratio {together / apart:.2f}")


if __name__ == "__main__":
    for part in (steps, freefem, table):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
