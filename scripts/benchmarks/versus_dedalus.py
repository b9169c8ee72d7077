"""Time a step against Dedalus, on one core and equal numbers of nodes.

The two codes take turns, a batch of steps each, so that both meet the same state of the machine.
The first batch is a warm-up. The ratio is the median over the other pairs.
"""

import json
import math
import os
import statistics
import subprocess
import sys
from pathlib import Path

from common import AMPLITUDE, RAYLEIGH, WIDTH, heated_from_below, running, seconds_a_step

from parspec.checks.cost import direct_step_cost
from parspec.doctor.libraries import product_rate

PYTHON = os.environ["DEDALUS_PYTHON"]
STEP, BATCHES = 2e-5, 12
SIZES = ["384x96-periodic", "1536x256-periodic", "1024x1024-periodic"]
SIZES += ["128x128", "256x256", "1024x1024", "64x64x64-periodic", "512x256-periodic-brinkman"]
#: The Darcy number of a Brinkman layer.
VISCOSITY = 1e-3


def compare(size):
    nodes = [int(n) for n in size.split("-")[0].split("x")]
    viscosity = VISCOSITY * ("brinkman" in size)
    case = heated_from_below(nodes, "periodic" in size, STEP)
    steps = 20 if math.prod(nodes) < 2 * 10**5 else 2
    job = {"nodes": nodes, "width": WIDTH, "Ra": RAYLEIGH, "amplitude": AMPLITUDE}
    job |= {"step": STEP, "steps": steps, "viscosity": viscosity}
    command = [PYTHON, Path(__file__).with_name("dedalus_peer.py"), json.dumps(job)]
    pairs, rates = [], []
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer,
        running(case, {"flow.viscosity": viscosity}) as (run, job),
    ):
        for _ in range(BATCHES):
            print(file=peer.stdin, flush=True)
            theirs = json.loads(peer.stdout.readline())
            pairs.append((theirs["seconds"], seconds_a_step(run, steps)))
            rates.append(product_rate())
        nusselt = job.summary.outcome.diagnostics["Nu"]
        flops = direct_step_cost(job.model.case, 1).flops
    # They split the terms differently, so they differ by their errors in time: the square of
    # the step times the growth rate, (2e-5 * 130)^2, times a factor of order 10.
    if abs(nusselt / theirs["Nu"] - 1) > 1e-4:
        sys.exit(f"the codes disagree: Nu = {nusselt} and {theirs['Nu']}")
    dedalus, ours = map(statistics.median, zip(*pairs[1:], strict=True))
    ratio, rate = statistics.median(a / b for a, b in pairs[1:]), statistics.median(rates)
    print(
        f"{size:>26}{1e3 * dedalus:12.2f}{1e3 * ours:12.2f}{ratio:7.1f}{theirs['Nu']:14.9f}"
        f"{nusselt:14.9f}  {flops / ours / rate:.0%} of {rate / 1e9:.0f} GFlop/s",
        flush=True,
    )


os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # cores may differ in speed
print(f"{'nodes':>26}  Dedalus ms  parspec ms  ratio    Dedalus Nu    parspec Nu  product rate")
for size in sys.argv[1:] or SIZES:
    compare(size)
