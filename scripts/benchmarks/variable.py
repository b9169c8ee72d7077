"""Variable coefficients: a step's cost against constant ones, and the error of the split solves.

The cost is that of automatic steps of the developed `layer` example, in turns with the constant
case. The errors are those of a pair of rolls that is not chaotic, at their largest over 5,000
steps.
"""

import statistics
import sys
import tempfile

import numpy as np
from common import developed_layer, running, seconds_a_step

import parspec

SMOOTH = "exp(1.15*sin(4*pi*x + 3*y)*cos(5*pi*y))"
RANDOM = {"model": "gaussian", "length": [0.2, 0.1], "variance": 2, "seed": 1}
VARIANTS = {
    "alpha = exp(0.5 - T)": {"flow.alpha": "exp(0.5 - T)"},
    "alpha = exp(1 - 2 T)": {"flow.alpha": "exp(1 - 2*T)"},
    "alpha = exp(1.5 - 3 T)": {"flow.alpha": "exp(1.5 - 3*T)"},
    "a smooth alpha, contrast 10": {"flow.alpha": SMOOTH},
    "diffusivity = 1 + T": {"heat.diffusivity": "1 + T"},
    "a bed of alpha = 10": {"flow.alpha": "1 + 9*(y > 0.45)*(y < 0.55)"},
    "a bed of alpha = 100": {"flow.alpha": "1 + 99*(y > 0.45)*(y < 0.55)"},
    "two diffusivities": {"heat.diffusivity": "1 + 2*(y > 0.5)"},
    "dispersion": {"heat.dispersivity": [2e-3, 2e-4]},
    "Forchheimer drag": {"flow.forchheimer": 1e-3},
    "random, variance of ln K = 2": {"fields.F.random": RANDOM, "flow.alpha": "7*exp(F)"},
}


def cost(case, start, changes):
    with running(case, {}, start) as (plain, _), running(case, changes, start) as (run, job):
        plain.advance(20)
        run.advance(300)
        before = sum(own.iterations for own in job.model.counts.values())
        ratio = statistics.median(
            seconds_a_step(run, 10) / seconds_a_step(plain, 10) for _ in range(20)
        )
        return ratio, (sum(own.iterations for own in job.model.counts.values()) - before) / 200


def errors(case, changes, steps=5000, step=2e-5):
    """Of the time step, by Richardson's rule from one twice as long; and of the split."""
    small = {
        "Ra": 300,
        "domain.degree": [32, 7],
        "domain.elements": 3,
        "heat.initial": "1 - y + 0.1*sin(pi*y)*cos(pi*x)",
        "time.end": steps * step,
        "output.every": steps * step / 10,
    }

    def fields(step, converged):
        more = {"time.step": step, "solver.converged": converged}
        with tempfile.TemporaryDirectory() as folder:
            result = parspec.run(case, folder, set=small | changes | more, quiet=True)
            return np.array([snapshot["T"] for snapshot in result.snapshots])

    exact = fields(step, True)
    differences = (fields(2 * step, True) - exact) / 3, fields(step, False) - exact
    return [np.sqrt(np.mean(difference**2, axis=(1, 2))).max() for difference in differences]


if __name__ == "__main__":
    with developed_layer() as (case, start):
        whole = case | {"domain": case["domain"] | {"degree": [384, 95], "elements": 1}}
        for name in ("alpha = exp(1 - 2 T)", "diffusivity = 1 + T"):
            line = "{:>30}: {:.2f} times the cost, {:.2f} iterations, on one element"
            print(line.format(name, *cost(whole, start, VARIANTS[name])), flush=True)
        for name, changes in VARIANTS.items():
            changes = changes | {"domain.edges": "auto"}
            line = "{:>30}: {:.2f} times the cost, {:.2f} iterations".format(
                name, *cost(case, start, changes)
            )
            if "--errors" in sys.argv:
                line += "; error of the step {:.1e}, of the split {:.1e}".format(
                    *errors(case, changes)
                )
            print(line, flush=True)
