"""Cases and launchers that the tests share."""

import os
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from parspec import examples

ROOT = Path(__file__).parent.parent
example = examples.document

#: Runs in the serial pass, and again under mpiexec; with slow=True, there only with --slow.
any_ranks = pytest.mark.any_ranks


def first_on_any_ranks(first, *others):
    """Parameters of which only the first is repeated under mpiexec, to keep the suite short."""
    return [
        pytest.param(*(first if isinstance(first, tuple) else [first]), marks=any_ranks),
        *others,
    ]


def slow(*values):
    """Parameters that run only with --slow."""
    return pytest.param(*values, marks=pytest.mark.slow)


def launcher(ranks):
    """On one core, for the reason that scripts/test gives."""
    core = random.choice(sorted(os.sched_getaffinity(0)))
    return ["taskset", "-c", str(core), "mpiexec", "-n", str(ranks)]


def python(*words, ranks=1):
    return [*(launcher(ranks) if ranks > 1 else []), sys.executable, *map(str, words)]


def start(command, cwd, env=None, **streams):
    """`os.environ` lacks what starting MPI has added here, which would mislead a child."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    environment = {**os.environ, **(env or {})}
    return subprocess.Popen(
        command, cwd=cwd, env=environment, text=True, stdin=subprocess.DEVNULL, **streams
    )


def finish(process, timeout=120):
    try:
        output, errors = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()
        process.communicate()
        pytest.fail(f"{process.args} hangs")
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def execute(command, cwd, status=0, env=None, timeout=120):
    done = finish(start(command, cwd, env), timeout)
    assert done.returncode == status, f"{done.stdout}\n{done.stderr}"
    return done


def cli(*words, cwd, ranks=1, status=0, env=None):
    return execute(python("-m", "parspec", *words, ranks=ranks), cwd, status, env)


def script(folder, text, ranks, **options):
    (folder / "script.py").write_text(
        "import parspec\nfrom mpi4py import MPI\nrank = MPI.COMM_WORLD.rank\n" + text
    )
    return execute(python("script.py", ranks=ranks), folder, **options)


def the_message(done):
    """The one error message of a command that failed in good order."""
    assert "Traceback" not in done.stderr
    assert done.stderr.count("error: ") == 1, done.stderr
    return done.stderr.partition("error: ")[2]


def save(case, folder, name="c.toml"):
    (folder / name).write_text(tomli_w.dumps(case))
    return name


def last_fields(result):
    snapshot = result.snapshots[-1]
    return np.array([snapshot[name] for name in snapshot.names])


def assert_same_fields(result, other, tolerance):
    for a, b in zip(last_fields(result), last_fields(other), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * max(1, np.abs(b).max()))


def convecting(scheme="euler", step=0.004, end=0.04):
    """A small case with all that a restart must carry: inertia, two scalars and cross diffusion."""
    return {
        "parameters": {"Ra": 4000},
        "domain": {"x": [0, 1.5], "y": [0, 1], "degree": [13, 10]},
        "flow": {"alpha": "20 + T^2", "force": [0, "Ra*(T + 0.3*C)"]},
        "heat": {"diffusivity": "1 + 0.2*T", "dufour": 0.1, "initial": "1 - x/1.5"},
        "solute": {"diffusivity": 0.5, "soret": 0.05, "initial": "y + 0.01*noise(3)"},
        "boundary": {"xmin": {"T": 1}, "xmax": {"T": 0}, "ymax": {"C": 1}},
        "time": {"end": end, "step": step, "scheme": scheme},
        "solver": {"tolerance": 1e-10, "converged": True},
        "output": {"every": end / 4},
    }


def decaying_wave(scheme, step, degree):
    return {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": degree},
        "flow": {"inertia": 0},
        "heat": {"diffusivity": 1, "initial": "cos(2*pi*x)*cos(pi*y)"},
        "time": {"end": 0.05, "step": step, "scheme": scheme},
        "output": {"probes": {"corner": [0, 0]}},
    }


def box(degree, **sections):
    return {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": degree},
        "flow": {"inertia": 0},
    } | sections


SCHEMES = ["euler", "bdf2", "imex2", "imex3"]


def column(degree, elements, length=1, **sections):
    """A problem along x alone."""
    domain = {"x": [0, length], "y": [0, 1], "degree": [degree, 2], "elements": [elements, 1]}
    return box(degree, **sections) | {"domain": domain}


def worst_budget(result):
    return max(own["error"] for own in result.summary["budgets"].values())


def segregated_residual(model, state, scalars):
    """Of the scalars' steady equations, by the operators and the flow solver of an IMEX step."""
    state.scalars[...] = scalars
    model.transport.impose(0.0, state.scalars)
    for _ in range(2):
        model.refresh()
        model.flow.solve_for(state, 0.0, None, 1e-12)
    balance = model.steady_balance(state)
    residual = balance.operator.apply(state.scalars) - balance.load
    return balance.operator.clear_fixed(model.grid.gather_scatter.average(residual))


def stirred(sources, initial, **parameters):
    """Reactions in a box so small that its fields stay uniform."""
    scalars = {
        name: {"diffusivity": 10, "source": source, "initial": start}
        for (name, source), start in zip(sources.items(), initial, strict=True)
    }
    return box(
        2,
        scalars=scalars,
        parameters=parameters,
        time={"end": 1, "step": "auto", "scheme": "imex3"},
    )
