"""What a dissipation at each step, and a profile and a slice at every tenth, add to a step."""

import statistics

from common import developed_layer, running, seconds_a_step

STEP = 2e-6
OUTPUTS = {
    "diagnostics.dissipation": "mean(dx(T)^2 + dy(T)^2)",
    "records.profile": {"show": {"T": "T", "wT": "uy*T"}, "mean_over": ["x"], "every": 10 * STEP},
    "records.slice": {"show": {"T": "T"}, "at": {"y": 0.5}, "every": 10 * STEP},
}

with (
    developed_layer() as (case, start),
    running(case, {"time.step": STEP}, start) as (plain, _),
    running(case, {"time.step": STEP} | OUTPUTS, start) as (run, _),
):
    ratio = statistics.median(
        seconds_a_step(run, 50) / seconds_a_step(plain, 50) for _ in range(25)
    )
print(f"with them, a step of the layer takes {ratio:.3f} times as long")
