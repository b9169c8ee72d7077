"""The time to a given accuracy for upconing, and for a site with a water table, against MODFLOW 6.

Both codes solve the same equations, and the whole process is timed, without FloPy's part. Each
climbs ladders of grids and steps, and keeps its fastest run that is within the accuracy and whose
next finer one is too. So no run counts whose errors happen to cancel.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
from itertools import pairwise

import flopy
import numpy as np
from common import launch
from flopy import mf6
from scipy.interpolate import RectBivariateSpline
from scipy.special import erf

from parspec import Result, examples

ACCURACIES = (1e-2, 1e-3)
#: A ladder is left once a run takes so many seconds.
PATIENCE = 25


def ours(case, command, read):
    with tempfile.TemporaryDirectory() as folder:
        seconds = launch(case, command, "-o", folder)[2]
        return read(Result(folder)), seconds


def theirs(simulation):
    simulation.write_simulation(silent=True)
    start = time.perf_counter()
    program = os.environ.get("MF6", "mf6")
    done = subprocess.run([program], cwd=simulation.sim_path, capture_output=True, text=True)
    if done.returncode:
        raise ArithmeticError(done.stdout[-500:])
    return time.perf_counter() - start


def solver(simulation, name, closure, acceleration):
    limits = {"outer_dvclose": closure, "inner_dvclose": closure / 10, "inner_maximum": 1000}
    own = mf6.ModflowIms(
        simulation,
        filename=f"{name}.ims",
        linear_acceleration=acceleration,
        relaxation_factor=0.97 * (acceleration == "cg"),
        outer_maximum=200,
        **limits,
    )
    simulation.register_ims_package(own, [name])


class Upconing:
    """A well in the top 15 m of an aquifer 50 m thick lifts the sea water in its lowest 15 m. The
    readings are C in the well's water, after half of the run and at its end.
    """

    name, K, RATE, END, RADIUS, REACH = "upconing", 20, 600, 200, 2, 300
    POROSITY, DISPERSIVITY, DIFFUSIVITY, BUOYANCY = 0.25, (1, 0.1), 1e-4, 0.025
    #: Half that of the zone between fresh and salt water, at first.
    WIDTH = 1.5
    #: MODFLOW's balance is one of mass. With this much more K and less buoyancy, it is ours.
    BOUSSINESQ = 200

    def reference(self):
        values = self.parspec(14, 400)[0]
        return values, values[-1]

    def ladders(self):
        sizes = [2 ** (k / 2) for k in range(-2, 7)]
        yield from (
            ("parspec", [(degree, 2 * round(pace * degree)) for degree in range(3, 13)])
            for pace in (1, 2, 4)
        )
        for scheme, pace in (("central", 25), ("central", 100), ("tvd", 50)):
            yield "modflow", [(n, 2 * round(pace * n), scheme) for n in sizes]

    def parspec(self, degree, steps):
        salt = f"(1 - tanh((y - 15)/{self.WIDTH}))/2"
        depth = "(50 - y - w*log(cosh(35/w)/cosh((y - 15)/w)))/2".replace("w", str(self.WIDTH))
        edges = {"x": [3, 8, 20, 50, 120], "y": [12, 17, 22, 28, 35]}
        case = {
            "domain": {"x": [0, self.REACH], "y": [0, 50], "axisymmetric": True, "edges": edges},
            "flow": {"inertia": 0, "mobility": self.K, "force": [0, f"-{self.BUOYANCY}*C"]},
            "solute": {
                "capacity": self.POROSITY,
                "diffusivity": self.DIFFUSIVITY,
                "dispersivity": self.DISPERSIVITY,
                "initial": salt,
            },
            "wells": {"w": {"at": [0, [35, 50]], "radius": self.RADIUS, "rate": -self.RATE}},
            "boundary": {"xmax": {"p": f"{self.BUOYANCY}*{depth}", "C": salt}},
            "time": {"end": self.END, "step": self.END / steps, "scheme": "bdf2"},
            "solver": {"tolerance": 1e-3 if steps < 400 else 1e-6, "advection": "convective"},
        }
        case["domain"]["degree"] = degree
        return ours(case, "run", lambda result: result.series["C_w"][[steps // 2, steps]])

    def modflow(self, fineness, steps, scheme):
        """One row of cells is a wedge of one radian in a thousand, whose width goes into K and the
        porosity. The cells widen with the distance from the axis.
        """
        layers, angle = 10 * round(2 * fineness), 1e-3
        rings = np.geomspace(2, 2 + self.REACH, 1 + round(24 * fineness)) - 2
        rings = np.append(rings, self.REACH + 1e-3)  # the last holds the data
        levels, radii = np.linspace(50, 0, layers + 1), (rings[1:] + rings[:-1]) / 2
        width = np.broadcast_to(angle * radii, (layers, 1, len(radii)))
        salt = (1 - np.tanh(((levels[1:] + levels[:-1]) / 2 - 15) / self.WIDTH)) / 2
        along = np.diff(-np.exp(-((rings / self.RADIUS) ** 2)))
        heights = np.linspace(50, 0, 100 * layers + 1)
        profile = 1 + erf(((heights[1:] + heights[:-1]) / 2 - 35) / self.RADIUS)
        shares = np.outer(profile.reshape(layers, -1).sum(axis=1) / profile.sum(), along)
        cells = {"nlay": layers, "nrow": 1, "ncol": len(radii), "delr": np.diff(rings)}
        cells |= {"top": 50, "botm": levels[1:]}
        buoyancy = self.BUOYANCY / self.BOUSSINESQ
        fresh = buoyancy * (np.cumsum(salt) - salt / 2) * 50 / layers
        middles = (levels[1:] + levels[:-1]) / 2
        heads = (50 + fresh + buoyancy * salt * middles) / (1 + buoyancy * salt)
        with tempfile.TemporaryDirectory() as folder:
            simulation = mf6.MFSimulation(sim_ws=folder)
            mf6.ModflowTdis(simulation, nper=2, perioddata=[(self.END / 2, steps // 2, 1)] * 2)
            flow = mf6.ModflowGwf(simulation, "flow")
            solver(simulation, "flow", 1e-7, "cg")
            mf6.ModflowGwfdis(flow, **cells)
            mf6.ModflowGwfic(flow, strt=50)
            mf6.ModflowGwfnpf(
                flow,
                k=self.K * self.BOUSSINESQ * width,
                alternative_cell_averaging="amt-lmk",
                save_specific_discharge=True,
            )
            mf6.ModflowGwfbuy(
                flow,
                hhformulation_rhs=True,
                packagedata=[(0, 1000 * buoyancy, 0, "salt", "concentration")],
            )
            outer = [((k, 0, len(radii) - 1), heads[k], salt[k]) for k in range(layers)]
            mf6.ModflowGwfchd(flow, auxiliary="C", stress_period_data=outer, pname="outer")
            rates = -self.RATE * angle / (2 * math.pi) * shares
            pumped = [((k, 0, j), rates[k, j]) for k, j in np.argwhere(shares > 1e-9)]
            mf6.ModflowGwfwel(flow, stress_period_data=pumped)
            model = mf6.ModflowGwt(simulation, "salt")
            solver(simulation, "salt", 1e-5, "bicgstab")
            mf6.ModflowGwtdis(model, **cells)
            mf6.ModflowGwtic(model, strt=salt[:, None, None] + 0 * width)
            mf6.ModflowGwtmst(model, porosity=self.POROSITY * width)
            mf6.ModflowGwtadv(model, scheme=scheme)
            along, across = self.DISPERSIVITY
            mf6.ModflowGwtdsp(model, diffc=self.DIFFUSIVITY / self.POROSITY, alh=along, ath1=across)
            mf6.ModflowGwtssm(model, sources=[("outer", "aux", "C")])
            mf6.ModflowGwtcnc(model, stress_period_data=[(own[0], own[2]) for own in outer])
            saved = [("concentration", "last")]
            mf6.ModflowGwtoc(model, concentration_filerecord="salt.ucn", saverecord=saved)
            mf6.ModflowGwfgwt(simulation, exgmnamea="flow", exgmnameb="salt")
            seconds = theirs(simulation)
            fields = flopy.utils.HeadFile(f"{folder}/salt.ucn", "concentration").get_alldata()
            return np.sum(fields[:, :, 0] * shares, axis=(1, 2)), seconds


class Site:
    """The flow of the example `site`. The readings are the heads at its probes and in its bore, and
    their scale is the range of those.
    """

    name, CASE = "site", examples.document("site")

    def reference(self):
        """The error of a line across the elements falls as their size."""
        values = 2 * self.parspec(8, 64)[0] - self.parspec(8, 32)[0]
        return values, np.ptp(values)

    def ladders(self):
        yield "parspec", [(degree, 0) for degree in (3, 4, 6, 8, 12, 16, 24, 32)]
        yield "parspec", [(6, count) for count in (4, 6, 8, 12, 16, 24, 32, 48)]
        yield "modflow", [(count,) for count in (5, 7, 11, 15, 21, 31, 45, 65, 91, 129, 181)]

    def parspec(self, degree, elements):
        case = {key: own for key, own in self.CASE.items() if key != "solute"}
        case["sources"] = {
            name: {key: value for key, value in case["sources"][name].items() if key != "C"}
            for name in ("rain", "river")
        }
        case["domain"] = case["domain"] | {"degree": degree}
        if elements:  # the Gaussian then has the size of an element
            case["domain"] |= {"edges": {}, "elements": [elements, 3 * elements // 4]}
            case["wells"] = {"pump": case["wells"]["pump"] | {"radius": 2000 / elements}}
        case["output"], places = {"probes": case["output"]["probes"]}, case["output"]["probes"]

        def read(result):
            return np.array(
                [result.summary["diagnostics"][f"p_{own}"] for own in (*places, "pump")]
            )

        return ours(case, "steady", read)

    def modflow(self, count):
        """The well is in the middle of a cell, whose head gives its own by Peaceman's radius."""
        case, (columns, rows) = self.CASE, (4 * count + 1, 3 * count)
        given, (dx, dy) = case["parameters"], (4000 / columns, 3000 / rows)
        lengths, stages = np.zeros((2, rows, columns))
        for start, stop in pairwise(np.array(case["sources"]["river"]["along"])):
            x, y = (start + np.outer((np.arange(20000) + 0.5) / 20000, stop - start)).T
            cells, length = (
                (-1 - (y / dy).astype(int), (x / dx).astype(int)),
                math.dist(start, stop),
            )
            np.add.at(lengths, cells, length / len(x))
            np.add.at(stages, cells, length / len(x) * (22 - x / 1000))
        river = [
            ((0, i, j), stages[i, j] / lengths[i, j], given["bed"] * lengths[i, j])
            for i, j in np.argwhere(lengths)
        ]
        with tempfile.TemporaryDirectory() as folder:
            simulation = mf6.MFSimulation(sim_ws=folder)
            mf6.ModflowTdis(simulation)
            flow = mf6.ModflowGwf(simulation, "flow")
            solver(simulation, "flow", 1e-4, "cg")
            mf6.ModflowGwfdis(flow, nrow=rows, ncol=columns, delr=dx, delc=dy, top=100, botm=0)
            mf6.ModflowGwfic(flow, strt=20)
            mf6.ModflowGwfnpf(flow, icelltype=1, k=given["K"], alternative_cell_averaging="amt-hmk")
            mf6.ModflowGwfrcha(flow, recharge=given["R"])
            mf6.ModflowGwfghb(flow, stress_period_data=river)
            mf6.ModflowGwfwel(
                flow, stress_period_data=[((0, rows // 2, columns // 2), -given["Q"])]
            )
            mf6.ModflowGwfoc(flow, head_filerecord="flow.hds", saverecord=[("head", "last")])
            seconds = theirs(simulation)
            heads = flopy.utils.HeadFile(f"{folder}/flow.hds").get_data()[0, ::-1]
        at = RectBivariateSpline(
            (np.arange(columns) + 0.5) * dx, (np.arange(rows) + 0.5) * dy, heads.T
        )
        spread = math.log(0.14 * math.hypot(dx, dy) / case["wells"]["pump"]["bore"])
        bore = heads[rows // 2, columns // 2] ** 2 - given["Q"] / (math.pi * given["K"]) * spread
        found = [at(*own).item() for own in case["output"]["probes"].values()]
        return np.array([*found, math.sqrt(bore)]), seconds


def compare(problem):
    (exact, scale), runs = problem.reference(), {"parspec": [], "modflow": []}
    for code, ladder in problem.ladders():
        own = []
        for settings in ladder:
            try:
                values, seconds = getattr(problem, code)(*settings)
            except ArithmeticError:
                print(f"{code:>9} does not converge with {settings}")
                continue
            own.append((seconds, error := abs(values - exact).max() / scale, settings))
            print(f"{code:>9} {error:9.1e} {seconds:7.2f} s  {settings}", flush=True)
            if seconds > PATIENCE or max(run[1] for run in own[-2:]) < min(ACCURACIES):
                break
        runs[code] += [(a[0], max(a[1], b[1]), a[2]) for a, b in pairwise([*own, *own[-1:]])]
    for accuracy in ACCURACIES:
        print(f"{problem.name}, to {accuracy:.1%}:")
        for code, own in runs.items():
            reached = [run for run in own if run[1] <= accuracy]
            seconds, error, settings = min(reached) if reached else min(own, key=lambda r: r[1])
            print(f"{code:>9}: {seconds:.2f} s with {settings}; error {error:.1e}", flush=True)


for problem in (Upconing(), Site()):
    if problem.name in (sys.argv[1:] or [problem.name]):
        compare(problem)
