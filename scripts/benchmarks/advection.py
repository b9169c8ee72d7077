"""Grids that are too coarse: what each form of advection gives, and what the safeguards cost."""

import statistics
import tempfile
from contextlib import nullcontext
from unittest import mock

from common import developed_layer, running, seconds_a_step

import parspec
from parspec import examples
from parspec.diagnostics.budgets import BudgetRates
from parspec.diagnostics.wall_fluxes import WallFluxes

BATCHES, STEPS = 41, 10


def without_budgets(self, balance, scalars, past=()):
    """The wall fluxes are diagnostics in their own right, and so stay."""
    return WallFluxes.shares(self._fluxes, balance, scalars)


def cost(case, start, changes, plain_changes, plain_context=nullcontext):
    """The median ratio of batches that take turns."""
    with (
        running(case, changes, start) as (run, _),
        running(case, plain_changes, start) as (plain, _),
    ):
        ratios = []
        for _ in range(BATCHES):
            with plain_context():
                seconds = seconds_a_step(plain, STEPS)
            ratios.append(seconds_a_step(run, STEPS) / seconds)
    return statistics.median(ratios)


def no_budgets():
    return mock.patch.multiple(
        BudgetRates,
        shares=without_budgets,
        supplied=lambda _, sums: (sums, [0.0] * 8),
        carried=lambda *_: [],
    )


with developed_layer() as (layer, developed):
    bare = {"solver.advection": "convective"}
    stream = {"domain.periodic": [], "domain.degree": 15, "domain.elements": [24, 6]}
    stream |= {"boundary.xmin": {"u_normal": -100, "T": "1 - y"}, "boundary.xmax.u_normal": 100}
    print(f"budgets, closed box: {cost(layer, developed, {}, {}, no_budgets):.3f}")
    print(f"budgets, open box:   {cost(layer, None, stream, stream, no_budgets):.3f}")
    held = {"solver.advection": "filtered", "heat.bounds": [0, 1]}
    print(f"filter and clip:     {cost(layer, developed, held, bare):.3f}")
    fine = {"domain.degree": [768, 15], "domain.elements": 16}
    print(
        f"on 768 x 256 nodes:  {cost(layer, developed, held | fine, bare | fine):.3f}", flush=True
    )

print(f"{'nodes':>10}{'form':>12}{'steps':>8}{'mean Nu':>9}{'tail':>9}")
for degrees in ([32, 23], [64, 31], [96, 47], [192, 63]):
    for form in ("convective", "skew", "auto"):
        label = f"{f'{degrees[0]} x {degrees[1] + 1}':>10}{form:>12}"
        changes = {"domain.degree": degrees, "solver.advection": form, "time.end": 0.06}
        with tempfile.TemporaryDirectory() as folder:
            try:
                result = parspec.run(
                    examples.paths()["layer"], folder, set=changes, steps=40_000, quiet=True
                )
            except parspec.SolverError:
                result = parspec.Result(folder)
            summary = result.summary
            if summary["status"] == "finished":
                means = (result.average(name, 0.03) for name in ("Nu", "spectral_tail"))
                print("{}{:8}{:9.2f}{:9.0e}".format(label, summary["steps"], *means), flush=True)
            else:
                print(f"{label}  {summary['status']} at t = {summary['time']:.4f}", flush=True)
