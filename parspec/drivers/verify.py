"""`verify`: the two experiments of Maarouf and Yakoubi (arXiv 1905.11899)."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from parspec import examples
from parspec.case.load import load_case
from parspec.drivers.request import Request
from parspec.drivers.run import run_case
from parspec.errors import SolverError
from parspec.output import files
from parspec.output.result import Result
from parspec.parallel.collective import on_root
from parspec.parallel.runtime import MPI

NORMS = ("u_l2", "p_h1", "T_h1", "C_h1")
#: The paper's table of errors, by the number of steps.
PAPER = {
    10: (0.0857, 0.0129, 0.0014, 0.0023),
    20: (0.0439, 0.0066, 0.0007, 0.0012),
    40: (0.0222, 0.0032, 0.0003, 0.0008),
    80: (0.0112, 0.0018, 0.0002, 0.0006),
    160: (0.0056, 0.0011, 0.0001, 0.0005),
}
#: The same errors from a separate serial program, for 10 and for 160 steps.
INDEPENDENT = {
    10: (0.085767, 0.012961, 0.001514, 0.006178),
    160: (0.005620, 0.000872, 0.000096, 0.004092),
}
DEGREES = (5, 10, 15, 20, 25, 30)
_EXPLANATION = """\
The paper does not state its boundary conditions. Its velocity column appears only with the
pressure prescribed, as here; with u.n prescribed, the error moves into the pressure.
Its C column is not reproduced: at degree 5, quadrature leaves a floor of 0.004 in that error.
"""


def verify(request: Request) -> None:
    comm = MPI.COMM_WORLD

    def say(line: str) -> None:
        if comm.rank == 0:
            print(line, flush=True)

    def errors(example: str, folder: str, key: str, value: Any) -> list[float]:
        output = request.output / folder
        if run_case(
            load_case(examples.paths()[example], [(key, value)]),
            replace(request, output=output, quiet=True, warns=False),
        ):
            raise KeyboardInterrupt
        found = on_root(comm, lambda: Result(output).summary["errors"])
        return [found[norm] for norm in NORMS]

    in_time: dict[int, list[float]] = {}
    for steps, published in PAPER.items():
        ours = in_time[steps] = errors("paper-time", f"time-{steps}", "time.step", 1 / steps)
        if len(in_time) == 1:
            say("Accuracy in time: degree 5 in 3D, errors at t = 1, with the paper's in brackets")
            say(f"{'step':>6}" + "".join(f"{norm:>20}" for norm in NORMS) + "  order")
        pairs = "".join(f"{a:11.6f} ({b:.4f})" for a, b in zip(ours, published, strict=True))
        order = (
            f"{math.log2(in_time[steps // 2][0] / ours[0]):7.3f}" if steps // 2 in in_time else ""
        )
        say(f"{f'1/{steps}':>6}{pairs}{order}")
    say(f"\n{_EXPLANATION}\nAccuracy in space: 2D, step 0.1, errors at t = 1")
    say(f"{'degree':>6}" + "".join(f"{norm:>11}" for norm in NORMS))
    in_space = {}
    for degree in DEGREES:
        in_space[degree] = errors("paper-space", f"space-{degree}", "domain.degree", degree)
        say(f"{degree:6}" + "".join(f"{error:11.2e}" for error in in_space[degree]))

    def draw() -> Path:
        from parspec.plots.studies import convergence

        path = files.unclaimed(request.output / "convergence.png", files.is_our_picture)
        convergence(in_time, PAPER, in_space, path)
        return path

    say(f"\npicture: {on_root(comm, draw)}")
    worst = max(abs(in_time[steps][0] / PAPER[steps][0] - 1) for steps in PAPER)
    fall = min(a / b for a, b in zip(in_space[10], in_space[30], strict=True))
    apart = max(
        abs(ours / theirs - 1)
        for steps, row in INDEPENDENT.items()
        for ours, theirs in zip(in_time[steps], row, strict=True)
    )
    verdict = (
        f"the velocity errors are within {worst:.2%} of the paper's, all four errors are within "
        f"{apart:.2%} of an independent program's, and from degree 10 "
        f"to 30 every error falls by {fall:.0e} or more"
    )
    if not (worst < 0.01 and apart < 0.01 and fall > 1e5):
        raise SolverError(f"verification failed: {verdict}; 1%, 1% and 1e+05 are needed")
    say(f"passed: {verdict}")
