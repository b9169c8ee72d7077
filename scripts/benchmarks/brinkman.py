"""A step with viscosity over one of Darcy's law, and a steady solve's iterations on finer grids.

Each flow is first developed on a coarse grid, and then takes automatic `imex2` steps.
"""

import math
import statistics
import tempfile

from common import developed, seconds_a_step

import parspec
from parspec import examples

BRINKMAN = {"flow.viscosity": 1e-3}
CLEAR = {"flow.viscosity": 0.01, "flow.alpha": 0, "flow.inertia": 0.01, "flow.convective": 0.01}
CASES = [
    ("Brinkman", (512, 256), True, BRINKMAN),
    ("Brinkman", (384, 96), True, BRINKMAN),
    ("Brinkman", (256, 256), False, BRINKMAN),
    ("Brinkman", (64, 64, 64), True, BRINKMAN),
    ("clear fluid", (512, 256), True, CLEAR),
    ("fluid over rock", (512, 256), True, BRINKMAN | {"flow.alpha": "where(y < 0.5, 1, 0.1)"}),
]

for label, nodes, periodic, changes in CASES:
    steps = 1 + 600_000 // math.prod(nodes)
    with developed(nodes, periodic, {}) as darcy, developed(nodes, periodic, changes) as viscous:
        pairs = [[seconds_a_step(run, steps) for run, _ in (darcy, viscous)] for _ in range(10)]
        counts = viscous[1].model.counts["brinkman"]
    print(
        f"{label:>15} {' x '.join(map(str, nodes)):>14}: Darcy's step takes "
        f"{1e3 * statistics.median(a for a, _ in pairs):6.2f} ms; ratio "
        f"{statistics.median(b / a for a, b in pairs):.2f}; {dict(counts.methods)}",
        flush=True,
    )

for degree in (16, 32, 64, 128):
    with tempfile.TemporaryDirectory() as folder:
        case, changes = examples.document("brinkman-cavity"), {"domain.degree": degree, "Ra": 100}
        changes["solver.preconditioner"] = "tensor"
        solves = parspec.steady(case, folder, set=changes, quiet=True).summary["solver"]
    each = solves["steady"]["iterations"] / solves["steady"]["solves"]
    print(f"degree {degree}: {each:.1f} iterations for each solve with the Jacobian")
