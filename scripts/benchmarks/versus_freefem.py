"""The cavity at Ra = 1000 from a cold start, to Nu within 1e-6, against FreeFEM.

Each code runs on the coarsest grid from which on it has that relative accuracy, and the whole
process is timed, start-up included. It needs FreeFem++ on PATH (Debian's freefem++).
"""

import statistics
import subprocess
import time
from pathlib import Path

from common import launch

from parspec import examples


def parspec(degree):
    case = examples.document("cavity")
    summary, _, seconds = launch(
        case, "steady", "--set", "Ra=1000", "--set", f"domain.degree={degree}"
    )
    return summary["diagnostics"]["Nu"], seconds


def freefem(cells):
    command = [
        "FreeFem++",
        "-nw",
        "-ns",
        "-v",
        "0",
        Path(__file__).with_name("cavity.edp"),
        str(cells),
    ]
    start = time.perf_counter()
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=600).stdout
    return float(output.split("Nu")[-1].split()[0]), time.perf_counter() - start


reference = parspec(128)[0]
print(f"Nu = {reference:.9f} at degree 128")
chosen = {}
for solve in (freefem, parspec):
    for size in range(80, 23, -4):
        nusselt, seconds = solve(size)
        print(
            f"{solve.__name__:>8} {size:3}: error {nusselt / reference - 1:9.1e} in "
            f"{seconds:5.2f} s",
            flush=True,
        )
        if abs(nusselt / reference - 1) > 1e-6:
            break
        chosen[solve] = size
pairs = [[solve(size)[1] for solve, size in chosen.items()] for _ in range(5)]
theirs, ours = map(statistics.median, zip(*pairs, strict=True))
print(
    f"FreeFEM, {chosen[freefem]}^2 cells: {theirs:.2f} s; parspec, degree {chosen[parspec]}: "
    f"{ours:.2f} s; ratio {statistics.median(a / b for a, b in pairs):.1f}"
)
