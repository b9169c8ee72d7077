"""The cost of a fit, in runs of its own case. Whole processes are timed."""

import statistics
import subprocess
import sys
import tempfile
import time

from parspec import Result, examples


def seconds(*words):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "parspec", *words], check=True, capture_output=True)
    return time.perf_counter() - start


case, names = sys.argv[1:] or (examples.paths()["leaky-fit"], "T,S,c")
with tempfile.TemporaryDirectory() as folder:
    pairs = [
        (
            seconds("fit", case, "--find", names, "-o", f"{folder}/fit", "--overwrite"),
            seconds("run", f"{folder}/fit/case.toml", "-o", f"{folder}/run", "--overwrite"),
        )
        for _ in range(3)
    ]
    trials = Result(f"{folder}/fit").summary["trials"]
ratio = statistics.median(a / b for a, b in pairs)
print(f"{trials} trials in {pairs[-1][0]:.1f} s, which is the time of {ratio:.1f} runs")
