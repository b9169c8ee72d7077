"""What the benchmarks share: the standard case, and ways to run and time a case."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import tomli_w

import parspec
from parspec import examples
from parspec.case.load import load_case
from parspec.drivers.request import Request

RAYLEIGH, WIDTH, AMPLITUDE = 300, 2, 0.1
#: The stored nodes of an element along each axis.
BLOCK = 16
FOLD = {"domain.map": ["xi + 0.05*sin(pi*xi)*eta", "eta*(1 + 0.2*cos(pi*xi)) + 0.1*sin(pi*xi)"]}


def heated_from_below(nodes, periodic=False, step=2e-5, scheme="imex2", elements=True):
    """One scalar at Ra = 300 in a box twice as wide as high, from a pair of weak rolls."""
    *sides, up = "xyz"[: len(nodes)]
    walled = [not periodic] * len(sides) + [True]
    counts = [
        n // BLOCK if w and elements and n % BLOCK == 0 else 1
        for n, w in zip(nodes, walled, strict=True)
    ]
    rolls = "".join(f"*cos(pi*{axis})" for axis in sides)
    return {
        "domain": {
            **{axis: [0, WIDTH] for axis in sides},
            up: [0, 1],
            "degree": [n // count - w for n, count, w in zip(nodes, counts, walled, strict=True)],
            "periodic": sides if periodic else [],
            **({"elements": counts} if elements else {}),
        },
        "flow": {"inertia": 0, "force": [0] * len(sides) + [f"{RAYLEIGH}*T"]},
        "heat": {"diffusivity": 1, "initial": f"1 - {up} + {AMPLITUDE}*sin(pi*{up}){rolls}"},
        "boundary": {f"{up}min": {"T": 1}, f"{up}max": {"T": 0}},
        "time": {"end": 1000, "step": step, "scheme": scheme},
        "diagnostics": {"Nu": f"flux_T_{up}min"},
    }


@contextmanager
def running(case, changes=None, start=None):
    """The ordinary run loop in this process, diagnostics and series included, ready to step."""
    from parspec.drivers.prepare import prepared
    from parspec.drivers.run import Run

    with tempfile.TemporaryDirectory() as folder:
        request = Request(Path(folder), start_from=start, quiet=True)
        with prepared("run", load_case(case, (changes or {}).items()), request) as job:
            yield Run(job), job


@contextmanager
def developed_layer():
    """The `layer` example on six elements, and a result folder in which its plumes have formed."""
    case = examples.document("layer")
    case["domain"] |= {"degree": [384, 15], "elements": 6}
    case["output"] = {}
    with tempfile.TemporaryDirectory() as folder:
        yield case, parspec.run(case, folder, set={"time.end": 0.01}, quiet=True).folder


def bent(case, changes):
    """With the same fields in the box."""
    if "domain.map" not in changes:
        return changes
    initial = case["heat"]["initial"].replace("x", "xi").replace("y", "eta").replace("z", "zeta")
    return changes | {"heat.initial": initial}


@contextmanager
def developed(nodes, periodic, changes, step="auto"):
    """The standard case with those changes, once its rolls have formed on a coarse grid."""
    coarse = heated_from_below((96, 32) if len(nodes) == 2 else (32, 32, 16), periodic, "auto")
    case = heated_from_below(nodes, periodic, step)
    with tempfile.TemporaryDirectory() as folder:
        early = bent(case, changes) | {"time.end": 0.02}
        parspec.run(coarse, folder, set=early, quiet=True)
        with running(case, bent(case, changes), Path(folder)) as (run, job):
            seconds_a_step(run, 40)
            yield run, job


def seconds_a_step(run, steps):
    start = time.perf_counter()
    run.advance(steps)
    return (time.perf_counter() - start) / steps


def launch(case, command, *words, ranks=1):
    """Run a command in processes of its own. Returns its summary, its output and the seconds."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(tomli_w.dumps(case))
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        start = time.perf_counter()
        done = subprocess.run(
            [*launcher, sys.executable, "-m", "parspec", command, "case.toml", *map(str, words)],
            cwd=folder,
            capture_output=True,
            text=True,
            timeout=1800,
        )
        seconds = time.perf_counter() - start
        if done.returncode not in (0, 75):
            sys.exit(done.stderr)
        summary = next(Path(folder).glob("*.out/summary.json"), None)
        return summary and json.loads(summary.read_text()), done.stdout, seconds
