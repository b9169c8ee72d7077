"""Newton's method in 3D: its iterations against the degree, and its memory against the ranks."""

from common import launch

from parspec import examples
from parspec.case.load import load_case
from parspec.checks.memory import Workload, peak_needed
from parspec.drivers.rehearsal import footprint

#: A steady state is usually found at degree 48. This one has ten times as many nodes.
LARGE = 105


def cell(degree, **flow):
    case = examples.document("box3d")
    case["domain"]["degree"] = degree
    case["flow"] |= flow
    case["time"] = {"scheme": "bdf2", "step": 0.005, "end": 0.01}
    return case | {"solver": {"iteration": "newton"}, "output": {}}


for label, flow, degrees in (
    ("Darcy", {}, (12, 24, 48, LARGE)),
    ("Brinkman", {"viscosity": 0.01}, (12, 24, 48)),
):
    for degree in degrees:
        summary, _, seconds = launch(cell(degree, **flow), "run")
        counts = summary["solver"]["step"]
        each = counts["iterations"] / counts["solves"]
        print(
            f"{label}, degree {degree}: {each:.1f} iterations a solve, {seconds:.1f} s", flush=True
        )

for command in ("run", "steady"):
    for ranks in (1, 2, 4):
        small, large = (launch(cell(n), command, ranks=ranks)[0] for n in (8, LARGE))
        added = large["peak_memory_bytes"] - small["peak_memory_bytes"]
        case, steady = load_case(cell(LARGE)), command == "steady"
        predicted = peak_needed(
            case, ranks, Workload(steady, footprint=footprint(case, ranks, steady))
        )
        print(
            f"{command} on {ranks} ranks: {added / 1e6:.0f} MB on the largest beyond start-up, "
            f"{ranks * added / 1e6:.0f} MB in all. The peak is "
            f"{large['peak_memory_bytes'] / 1e6:.0f} MB, and was predicted as "
            f"{predicted / 1e6:.0f}",
            flush=True,
        )
