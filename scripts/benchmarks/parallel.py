"""Two ranks against one, and the cost model against the counts on 1 to 8 ranks."""

import statistics
import tempfile
from pathlib import Path

from common import heated_from_below

from parspec.case.load import load_case
from parspec.cluster.scaling import Study, time_point


def timed(nodes, ranks, steps, periodic=False):
    study = Study([ranks], False, steps, 5, "mpiexec", 900, [])
    with tempfile.TemporaryDirectory() as folder:
        return time_point(load_case(heated_from_below(nodes, periodic)), ranks, study, Path(folder))


def step_seconds(nodes, periodic, ranks):
    batches = timed(nodes, ranks, 6, periodic)["batches"][1:]
    return [sum(batch.values()) - batch["output"] for batch in batches]


# On a shared machine, two ranks wait for whichever core is slowed, so the best time tells too.
for nodes, periodic in [([1536, 256], True), ([128, 128, 64], True), ([96] * 3, False)]:
    seconds = {1: [], 2: []}
    for ranks in [1, 2] * 3:
        seconds[ranks] += step_seconds(nodes, periodic, ranks)
    for label, choose in (("best", min), ("median", statistics.median)):
        one, two = (1e3 * choose(seconds[ranks]) for ranks in (1, 2))
        print(f"{nodes}, {label}: {one:.1f} ms on 1 rank, {two:.1f} on 2, ratio {one / two:.2f}")

counted = {ranks: timed([48, 48, 64], ranks, 2)["counts"] for ranks in (1, 2, 3, 4, 8)}
from parspec.checks.cost import direct_step_cost  # noqa: E402  (starts MPI, so after the launches)

print("\n48 x 48 x 64, a step on rank 0: counted (model)")
for ranks, counts in counted.items():
    model = direct_step_cost(load_case(heated_from_below([48, 48, 64])), ranks)._asdict()
    print(
        f"{ranks:3} ranks  "
        + "  ".join(f"{k} {counts.get(k, 0):.4g} ({v:.4g})" for k, v in model.items())
    )
print("\nPredicted by the model, a step on the largest rank")
for nodes in (256, 512):
    for ranks in (1, 16, 256):
        cost = direct_step_cost(load_case(heated_from_below([nodes] * 3)), ranks)
        print(
            f"{nodes}^3 on {ranks:3} ranks: {cost.flops:.3g} flops, {cost.bytes:.3g} bytes, "
            f"{cost.messages} messages"
        )
