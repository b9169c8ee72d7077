"""A step in a mapped or axisymmetric domain, over one in a box with as many nodes.

Each flow is first developed on a coarse grid, and then takes automatic `imex2` steps, or with
--given steps that are all alike.
"""

import math
import statistics
import sys

from common import FOLD, developed, seconds_a_step

#: The layer's two ends are joined into a ring.
RADIUS = "(0.6 + eta)"
ANNULUS = {"domain.map": [f"{RADIUS}*sin(pi*xi)", f"{RADIUS}*cos(pi*xi)"]}
DOME = {"domain.map": ["xi", "eta", "zeta*(1 + 0.1*cos(pi*xi)) + 0.1*cos(pi*xi)*cos(pi*eta)"]}
CYLINDER = {"domain.axisymmetric": True}
STEP = 2e-6 if "--given" in sys.argv else "auto"
CASES = [
    ("annulus", (384, 96), True, ANNULUS),
    ("annulus", (1536, 256), True, ANNULUS),
    ("cylinder", (256, 256), False, CYLINDER),
    ("cylinder", (512, 128), False, CYLINDER),
    ("fold", (384, 96), True, FOLD),
    ("fold", (1536, 256), True, FOLD),
    ("fold", (256, 256), False, FOLD),
    ("dome", (64, 64, 64), True, DOME),
]


if __name__ == "__main__":
    for label, nodes, periodic, changes in CASES:
        if label in ([word for word in sys.argv[1:] if word != "--given"] or [label]):
            steps = 1 + 600_000 // math.prod(nodes)
            with (
                developed(nodes, periodic, {}, STEP) as box,
                developed(nodes, periodic, changes, STEP) as shape,
            ):
                pairs = [[seconds_a_step(run, steps) for run, _ in (box, shape)] for _ in range(10)]
            print(
                f"{label:>9} {' x '.join(map(str, nodes)):>14}: the box takes "
                f"{1e3 * statistics.median(a for a, _ in pairs):6.2f} ms; ratio "
                f"{statistics.median(b / a for a, b in pairs):.2f}",
                flush=True,
            )
