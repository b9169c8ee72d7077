"""Peak memory against the prediction of `check`, and its growth over 10,000 steps."""

import math
import re
from pathlib import Path

from common import heated_from_below, launch, running

from parspec import examples


def compare(label, case, ranks=1, steps=4):
    predicted = float(re.search(r"about (\d+) MB", launch(case, "check", "--ranks", ranks)[1])[1])
    peak = launch(case, "run", "--steps", steps, ranks=ranks)[0]["peak_memory_bytes"]
    print(
        f"{label:>28}{ranks:6}{peak / 1e6:9.0f}{predicted:9.0f}{predicted * 1e6 / peak - 1:+8.0%}",
        flush=True,
    )
    return peak


def resident_megabytes():
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1e3


print(f"{'largest rank':>28} ranks  peak MB    check   error")
peaks = [compare("128^3, imex2", heated_from_below([128] * 3), ranks) for ranks in (1, 2, 4, 8)]
compare("128^3, one element", heated_from_below([128] * 3, elements=False))
started = [compare("8^3, imex2", heated_from_below([8] * 3), ranks) for ranks in (1, 8)]
together = 8 * (peaks[3] - started[1]) / (peaks[0] - started[0])
print(f"8 ranks together over one, less start-up: {together:.2f}")
for scheme in ("euler", "bdf2"):
    compare(f"80^3, {scheme}", heated_from_below([80] * 3, scheme=scheme, step=1e-3))
for choice, degree in (("tensor", 64), ("low-order", 40), ("ilu", 32), ("block", 28)):
    case = examples.document("paper-time") | {"solver": {"preconditioner": choice}}
    case["domain"]["degree"] = degree
    compare(f"paper, degree {degree}, {choice}", case, steps=2)
print(f"128^3 on one rank: {peaks[0] / math.prod([128] * 3):.0f} bytes a node, all included")

box = examples.document("box3d")
summary, _, seconds = launch(box, "steady", "--set", "domain.degree=48")
print(f"steady 3D cell at degree 48: {summary['peak_memory_bytes'] / 1e6:.0f} MB, {seconds:.1f} s")

print("\nResident MB after 1,000 and 11,000 steps of an oscillating roll")
for scheme in ("euler", "bdf2", "imex2"):
    case = heated_from_below([24, 24], scheme=scheme, step=2e-4)
    case["boundary"]["ymin"]["T"] = "1 + 0.1*sin(200*t)"
    with running(case) as (run, _):
        run.advance(1000)
        before = resident_megabytes()
        run.advance(10_000)
        print(f"{scheme:>8}{before:9.1f}{resident_megabytes():9.1f}", flush=True)
