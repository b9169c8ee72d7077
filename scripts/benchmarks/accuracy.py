"""`--accuracy` on the cases of tests/known_answers.py: the true errors, and the cost.

accuracy.py [ACCURACY ...] [NAME ...]
"""

import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tomli_w

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from known_answers import KNOWN, answer_in

#: A search that takes longer stops with the best that it has.
PATIENCE = 60


def timed(command, case, output, options):
    """A whole process."""
    flags = [word for key, value in options.items() for word in (f"--{key}", str(value))]
    line, start = (
        [sys.executable, "-m", "parspec", command, case, "-o", output],
        time.perf_counter(),
    )
    subprocess.run([*line, *flags], capture_output=True, timeout=10 * PATIENCE)
    return json.loads((output / "summary.json").read_text()), time.perf_counter() - start


names = [word for word in sys.argv[1:] if word in KNOWN] or list(KNOWN)
for accuracy in [float(word) for word in sys.argv[1:] if word not in KNOWN] or [1e-2, 1e-3, 1e-5]:
    for name in names:
        case, value, command, options = KNOWN[name]
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "c.toml")).write_text(tomli_w.dumps(case))
            asked, best = options | {"accuracy": accuracy, "wall-time": PATIENCE}, Path(folder, "a")
            summary, whole = timed(command, path, best, asked)
            last = timed(command, best / "case.toml", Path(folder, "b"), options)[1]
        found, error = summary["accuracy"], abs(answer_in(summary) / value - 1)
        verdict = (
            "said not" if not found["reached"] else "WRONG" if error > 2 * accuracy else "reached"
        )
        print(
            f"{accuracy:g} {name:>16}: {verdict:8} true error {error:.1e}, estimated "
            f"{found['error'] or math.nan:.1e}; {len(found['levels'])} levels to "
            f"{found['levels'][-1]['nodes']}, {whole:.2f} s, which is {whole / last:.1f} times the "
            "last alone",
            flush=True,
        )
