"""imex3 against imex2 on the developed `layer` example: errors, orders, and the time to 1e-5."""

import math
import statistics

from common import developed_layer, running, seconds_a_step

#: The flow is chaotic, so errors grow with the length of the run. This is 250 steps of imex3.
END, GOAL = 1.2e-3, 1e-5


def stepping(case, start, scheme, step):
    """The form of the advection is fixed, since "auto" would change it at other times."""
    time = {"end": END, "step": step, "scheme": scheme}
    return running(case, {"time": time, "solver.advection": "convective"}, start)


def last_field(*arguments):
    with stepping(*arguments) as (run, session):
        run.advance()
        return run.state.scalars.copy(), session.model.grid


with developed_layer() as (case, start):
    exact, grid = last_field(case, start, "imex3", 4e-7)
    needed = {}
    for scheme, steps in {"imex2": (2e-6, 1e-6), "imex3": (4.8e-6, 2.4e-6)}.items():
        errors = [grid.norms(last_field(case, start, scheme, h)[0] - exact)[0] for h in steps]
        order = math.log2(errors[0] / errors[1])
        # No step longer than those that were tried, which are known to be stable.
        needed[scheme] = min(steps[0], steps[1] * (GOAL / errors[1]) ** (1 / order))
        print(f"{scheme}: rms errors {errors[0]:.2e} and {errors[1]:.2e} at steps of {steps}")
        print(f"  order {order:.2f}; a step of {needed[scheme]:.2e} gives {GOAL:g}")
    with (
        stepping(case, start, "imex2", 5e-7) as (second, _),
        stepping(case, start, "imex3", 5e-7) as (third, _),
    ):
        cost = statistics.median(
            seconds_a_step(third, 20) / seconds_a_step(second, 20) for _ in range(25)
        )
    share = cost * needed["imex2"] / needed["imex3"]
    print(f"a step of imex3 costs {cost:.2f} of imex2's, and it needs {share:.2f} of the time")
