"""imex3 against imex2 on the developed `layer` example: errors, orders, and the time to 1e-5."""

import math
import statistics
from functools import partial

from common import developed_layer, running, seconds_a_step

from parspec.errors import SolverError

#: The flow is chaotic, so errors grow with the length of the run. This is 250 steps of imex3.
END, GOAL = 1.2e-3, 1e-5


def stepping(case, start, scheme, step):
    """The form of the advection is fixed, since "auto" would change it at other times."""
    time = {"end": END, "step": step, "scheme": scheme}
    return running(case, {"time": time, "solver.advection": "convective"}, start)


def last_field(*arguments):
    with stepping(*arguments) as (run, job):
        run.advance()
        return run.stepper.states[0].scalars.copy(), job.model.grid


def fewest_steps(error_after, enough):
    """That reach the goal, by bisection from a number that does. An unstable run does not."""
    too_few = enough // 4
    while enough - too_few > 1 + enough // 200:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if error_after(middle) <= GOAL else (middle, enough)
    return enough


with developed_layer() as (case, start):
    exact, grid = last_field(case, start, "imex3", 4e-7)

    def error(scheme, count):
        try:
            return grid.norms(last_field(case, start, scheme, END / count)[0] - exact)[0]
        except SolverError:
            return math.inf

    needed = {}
    for scheme, count in {"imex2": 600, "imex3": 250}.items():
        errors = error(scheme, count), error(scheme, 2 * count)
        print(f"{scheme}: errors {errors[0]:.2e} in {count} steps, {errors[1]:.2e} in twice that")
        print(f"  order {math.log2(errors[0] / errors[1]):.2f}")
        needed[scheme] = fewest_steps(partial(error, scheme), 2 * count)
        print(f"  {needed[scheme]} steps give {error(scheme, needed[scheme]):.2e}")
    with (
        stepping(case, start, "imex2", 5e-7) as (second, _),
        stepping(case, start, "imex3", 5e-7) as (third, _),
    ):
        cost = statistics.median(
            seconds_a_step(third, 20) / seconds_a_step(second, 20) for _ in range(75)
        )
    share = cost * needed["imex3"] / needed["imex2"]
    print(f"a step of imex3 costs {cost:.2f} of imex2's, and it needs {share:.3f} of the time")
