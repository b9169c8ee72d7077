"""The time to an answer: a layer at Ra = 5000 through its first plumes, against Dedalus.

Nu must be within 0.1% of a converged run's at four times. Each code tries its grids, schemes and
settings of automatic steps, and its fastest run that is so accurate counts.
Whole processes are timed.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tomli_w

from parspec import Result

RAYLEIGH, WIDTH, ACCURACY, EVERY = 5000, 1, 1e-3, 2.25e-4
TIMES = [EVERY * k for k in range(1, 5)]
#: The disturbance: waves in the width, each with its size and its shift.
WAVES = [(2, 0.02, 0.0), (3, 0.02, 1.0), (5, 0.01, 2.0)]


def timed(command, folder):
    start = time.perf_counter()
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=3600)
    return done, time.perf_counter() - start


def ours(across, up, scheme, tolerance):
    """One element is best here: the fluid is slow across its close nodes, so steps are long."""
    waves = " + ".join(f"{size}*cos(2*pi*{k / WIDTH}*x + {shift})" for k, size, shift in WAVES)
    domain = {"x": [0, WIDTH], "y": [0, 1], "periodic": ["x"], "degree": [across, up - 1]}
    case = {
        "domain": domain,
        "flow": {"inertia": 0, "force": [0, f"{RAYLEIGH}*T"]},
        "heat": {"diffusivity": 1, "initial": f"1 - y + ({waves})*sin(pi*y)"},
        "boundary": {"ymin": {"T": 1}, "ymax": {"T": 0}},
        "time": {"end": TIMES[-1], "step": "auto", "scheme": scheme, "tolerance": tolerance},
        "output": {"every": EVERY},
        "diagnostics": {"Nu": "(flux_T_ymin - flux_T_ymax)/2"},
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "c.toml").write_text(tomli_w.dumps(case))
        done, seconds = timed([sys.executable, "-m", "parspec", "run", "c.toml"], folder)
        if done.returncode:
            return np.nan, seconds
        series = Result(Path(folder, "c.out")).series
        return np.interp(TIMES, series["time"], series["Nu"]), seconds


def theirs(across, up, dealias, scheme, safety, longest):
    job = {"Ra": RAYLEIGH, "width": WIDTH, "times": TIMES, "waves": WAVES, "nodes": [across, up]}
    job |= {"dealias": dealias, "scheme": scheme, "safety": safety, "longest": longest}
    script = Path(__file__).with_name("dedalus_plumes.py")
    done, seconds = timed([os.environ["DEDALUS_PYTHON"], script, json.dumps(job)], None)
    return np.array(json.loads(done.stdout.splitlines()[-1])) if done.stdout else np.nan, seconds


#: The best of wider searches, each with neighbours that are cheaper or safer.
TRIALS = {
    ours: [
        (128, 64, "imex3", 1e-3),
        (160, 48, "imex3", 1e-3),
        (160, 64, "imex2", 1e-4),
        (160, 64, "imex3", 1e-3),
        (192, 80, "imex3", 1e-4),
    ],
    theirs: [
        (128, 80, 1.5, "SBDF3", 0.3, 1e-5),
        (192, 96, 1, "SBDF3", 0.25, 1e-5),
        (128, 96, 1.5, "SBDF2", 0.4, 2e-6),
        (128, 96, 1.5, "SBDF3", 0.3, 1e-5),
        (128, 96, 1.5, "RK443", 1.0, 1e-5),
    ],
}

if __name__ == "__main__":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    converged, best = ours(384, 160, "imex3", 1e-5)[0], {}
    print(f"Converged, Nu is {converged}")
    for (code, trials), name in zip(TRIALS.items(), ("parspec", "Dedalus"), strict=True):
        for trial in trials:
            found, seconds = code(*trial)
            error = np.max(abs(found / converged - 1))
            print(f"{name} {trial}: an error of {error:.2%} in {seconds:.2f} s", flush=True)
            if error <= ACCURACY:
                best[code] = min(best.get(code, np.inf), seconds)
    print(f"parspec is {best[theirs] / best[ours]:.1f} times as fast")
