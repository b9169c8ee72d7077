"""Steady states from a cold start, to Nu within 1e-6, against FreeFEM.

Each code runs on the coarsest grid from which on it has that relative accuracy, and the whole
process is timed, start-up included. It needs FreeFem++ on PATH (Debian's freefem++).
"""

import statistics
import subprocess
import sys
import time
from pathlib import Path

from common import launch

from parspec import examples

#: By example: its Rayleigh number, parspec's degrees for a size, and the sizes that are tried.
PROBLEMS = {
    "cavity": (1000, lambda size: size, range(80, 23, -4)),
    "annulus": (100, lambda size: [size, 4 * size], range(32, 7, -2)),
}


def parspec(name, size):
    rayleigh, degree, _ = PROBLEMS[name]
    changes = "--set", f"Ra={rayleigh}", "--set", f"domain.degree={degree(size)}"
    summary, _, seconds = launch(examples.document(name), "steady", *changes)
    return summary["diagnostics"]["Nu"], seconds


def freefem(name, size):
    script = Path(__file__).with_name(f"{name}.edp")
    command = ["FreeFem++", "-nw", "-ns", "-v", "0", script, str(size)]
    start = time.perf_counter()
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=600).stdout
    return float(output.split("Nu")[-1].split()[0]), time.perf_counter() - start


for name in sys.argv[1:] or PROBLEMS:
    sizes, chosen = PROBLEMS[name][2], {}
    reference = parspec(name, finest := round(1.6 * sizes[0]))[0]
    print(f"{name}: Nu = {reference:.9f} at degree {finest}")
    for solve in (freefem, parspec):
        for size in sizes:
            nusselt, seconds = solve(name, size)
            error = nusselt / reference - 1
            print(
                f"{solve.__name__:>8} {size:3}: error {error:9.1e} in {seconds:5.2f} s", flush=True
            )
            if abs(error) > 1e-6:
                break
            chosen[solve] = size
    pairs = [[solve(name, size)[1] for solve, size in chosen.items()] for _ in range(5)]
    theirs, ours = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"FreeFEM, {chosen[freefem]} cells: {theirs:.2f} s; parspec, degree {chosen[parspec]}"
        f": {ours:.2f} s; ratio {statistics.median(a / b for a, b in pairs):.1f}"
    )
