"""The time to reach 1% and 0.1% on a doublet, Henry's problem and Theis's, against OpenGeoSys.

Both codes solve the same equations on the same box, and the whole process is timed. Each tries a
ladder of grids and of steps, and keeps its fastest run whose largest error over several readings is
within the accuracy. OpenGeoSys tries linear and quadratic cells, graded towards the wells. Where
the problem is linear, it assembles once and reuses its factorisation.
"""

import itertools
import math
import sys
import tempfile
from functools import partial

import numpy as np
import ogs_peer as ogs
from common import launch
from ogs_peer import properties, tag, tags
from scipy.special import exp1

ACCURACIES = (1e-2, 1e-3)
#: A ladder of steps is left once a run takes so many seconds.
PATIENCE = 60
REUSE = tags(linear="true", linear_solver_compute_only_upon_timestep_change="true")


def graded(marks, wells, core, cells, largest=math.inf):
    """Nodes that include the marks, with `cells` of them in each doubling of core + distance."""
    nodes = [marks[0]]
    for low, high in itertools.pairwise(marks):
        fine = np.linspace(low, high, 20001)
        sizes = np.minimum(core + abs(np.subtract.outer(fine, wells)).min(axis=1), largest)
        counted = np.append(0, np.cumsum(np.diff(fine) / sizes[1:])) * cells / math.log(2)
        nodes += np.interp(np.linspace(0, counted[-1], math.ceil(counted[-1]) + 1), counted, fine)[
            1:
        ].tolist()
    return np.array(nodes)


def medium(fluid, solute, **rock):
    """Unless it is given, all is 1. So the permeability is the mobility."""
    component = tag("components", tag("component", tags(name="C"), properties(**solute))) * bool(
        solute
    )
    liquid = tag(
        "phase",
        tags(type="AqueousLiquid"),
        component,
        properties(**{"density": 1, "viscosity": 1} | fluid),
    )
    return tag("phases", liquid) + properties(**rock)


def transport(order, gravity=0, more=""):
    fields = tags(concentration="C", pressure="p")
    return (
        tags(
            type="ComponentTransport",
            integration_order=order + 1,
            process_variables=fields,
            specific_body_force=f"0 {-gravity}",
        )
        + more
    )


def liquid_flow(order):
    return tags(
        type="LIQUID_FLOW",
        integration_order=order + 1,
        process_variables=tags(process_variable="p"),
        specific_body_force="0 0",
        linear="true",
    )


def ours(case, command, read):
    with tempfile.TemporaryDirectory() as folder:
        from parspec import Result

        seconds = launch(case, command, "-o", folder)[2]
        return read(Result(folder)), seconds


class Doublet:
    """Half of a plan view. Cooled water, C = 0, replaces water with C = 1 round one Gaussian well,
    and reaches the other after half of the run. The readings are C in its water, at four times.
    """

    WELLS, RADIUS, RATE, END = (450, 1050), 15, 2.6e-4, 30 * 3.156e7
    CAPACITY, DIFFUSIVITY = 0.65, 6e-7
    degrees, cells = range(3, 15), (0.7, 1, 1.5, 2, 3, 4, 6)
    steps = tuple(4 * round(3 * 1.3**k) for k in range(26))

    def __init__(self, dispersivity):
        self.name = f"doublet with dispersivity {dispersivity} m"
        self.dispersivity = dispersivity, dispersivity / 10

    def reference(self):
        return self.parspec(18, 1600)[0], 1.0

    def parspec(self, degree, steps):
        down, up = ({"at": [x, 0], "radius": self.RADIUS} for x in self.WELLS)
        case = {
            "domain": {"x": [0, 1500], "y": [0, 750], "degree": degree, "edges": "auto"},
            "flow": {"inertia": 0},
            "solute": {
                "capacity": self.CAPACITY,
                "diffusivity": self.DIFFUSIVITY,
                "dispersivity": self.dispersivity,
                "initial": 1,
            },
            "wells": {"down": down | {"rate": self.RATE, "C": 0}, "up": up | {"rate": -self.RATE}},
            "boundary": {"ymax": {"p": 0, "C": 1}},
            "time": {"end": self.END, "step": self.END / steps, "scheme": "bdf2"},
            "solver": {"tolerance": 1e-3 if steps < 1000 else 1e-6, "advection": "convective"},
        }
        return ours(case, "run", lambda result: result.series["C_up"][steps // 4 :: steps // 4])

    def ogs(self, grid, steps, folder):
        """It assembles with the initial pressure, so a first run finds the steady flow."""
        cells, order = grid
        x = graded([0, *self.WELLS, 1500], self.WELLS, self.RADIUS, cells, 150)
        mesh = ogs.Mesh(folder, x, graded([0, 750], [0], self.RADIUS, cells), order)
        peak = 2 * self.RATE / (math.pi * self.RADIUS**2)
        down, up = (f"{peak}*exp(-((x - {at})^2 + y^2)/{self.RADIUS**2})" for at in self.WELLS)
        parameters = {"zero": 0, "one": 1, "wells": f"{down} - {up}"}
        pressure = partial(
            ogs.variable,
            "p",
            order,
            conditions=[("ymax", "Dirichlet", "zero")],
            sources=[("box", "Volumetric", "wells")],
        )
        rock = {"permeability": 1e-4, "porosity": self.CAPACITY, "storage": 0}
        (flow,), first = ogs.solve(
            mesh,
            liquid_flow(order),
            medium({}, {}, reference_temperature=293, **rock),
            parameters,
            [pressure("zero")],
            [(1, 1.0)],
            "p",
            1,
        )
        mesh.write(steady=flow)
        solute = {
            "pore_diffusion": self.DIFFUSIVITY / self.CAPACITY,
            "retardation_factor": 1,
            "decay_rate": "dilution",
        }
        rock |= dict(
            zip(
                ("longitudinal_dispersivity", "transversal_dispersivity"),
                self.dispersivity,
                strict=True,
            )
        )
        fields, second = ogs.solve(
            mesh,
            transport(order, more=REUSE),
            medium({}, solute, **rock),
            parameters | {"steady": None, "dilution": f"{down}/{self.CAPACITY}"},
            [pressure("steady"), ogs.variable("C", order, "one", [("ymax", "Dirichlet", "one")])],
            [(steps, self.END / steps)],
            "C",
            steps // 4,
        )
        means = [mesh.gaussian_mean(field, (self.WELLS[1], 0), self.RADIUS) for field in fields]
        return means, first + second


class Henry:
    """The steady state of the example, read at four places."""

    A, B, PLACES = 0.263733, 0.100015, [(2.0, 0), (2.5, 0), (2.5, 0.5), (2.75, 0.5)]
    name, degrees, cells = "henry", range(8, 65, 4), (1, 1.5, 2, 3, 4, 6, 8, 12, 16)
    steps = (5, 6, 8, 10, 13, 16, 20, 26)

    def reference(self):
        return self.parspec(120, 1)[0], 1.0

    def parspec(self, degree, steps):
        from parspec import examples

        case = examples.document("henry")
        case["domain"]["degree"], case["solver"] = (
            [degree, 2 * round(degree / 3)],
            {"tolerance": 1e-4 if degree < 100 else 1e-8},
        )
        return ours(
            case,
            "steady",
            lambda result: result.snapshots[-1].evaluate("C", *np.transpose(self.PLACES)),
        )

    def ogs(self, grid, steps, folder):
        """It marches with one solve a step, since its Picard iteration needs twice as many even
        when it is damped. A tiny contrast of density under strong gravity is Boussinesq's.
        """
        (cells, order), contrast = grid, 1e-5
        x, y = graded([0, 2, 2.5, 2.75, 3], [3], 0.1, cells), graded([0, 0.5, 1], [1], 0.1, cells)
        mesh, gravity = ogs.Mesh(folder, x, y, order), 1 / (self.A * contrast)
        slope = tags(variable_name="concentration", reference_condition=0, slope=1)
        density = tags(type="Linear", reference_value=1, independent_variable=slope)
        solute = {"pore_diffusion": self.B, "retardation_factor": 1, "decay_rate": 0}
        rock = {
            "permeability": 1,
            "porosity": 1,
            "storage": 0,
            "longitudinal_dispersivity": 0,
            "transversal_dispersivity": 0,
        }
        parameters = {
            "zero": 0,
            "one": 1,
            "salt": contrast,
            "sea": f"{gravity * (1 + contrast)}*(1 - y)",
            "first": f"{contrast}*(x/3)^8",
        }
        variables = [
            ogs.variable(
                "p", order, "sea", [("xmin", "Neumann", "one"), ("xmax", "Dirichlet", "sea")]
            ),
            ogs.variable(
                "C", order, "first", [("xmin", "Dirichlet", "zero"), ("xmax", "Dirichlet", "salt")]
            ),
        ]
        (field,), seconds = ogs.solve(
            mesh,
            transport(order, gravity),
            medium({"density": density}, solute, **rock),
            parameters,
            variables,
            [(steps, 0.3)],
            "C",
            steps,
            math.inf,
        )
        return [mesh.at(field, *place) / contrast for place in self.PLACES], seconds


class Theis:
    """A quarter of the example's aquifer, read at 30 and 100 m after a day. The steps double in
    length with each half of the time, and there are so many in each.
    """

    T, S, Q, END, PLACES = 1e-3, 5e-4, 0.01, 86400, (30, 100)
    name, degrees, cells = "theis", range(2, 9), (0.5, 0.7, 1, 1.5, 2, 3, 4, 6)
    steps = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)
    HALVINGS = 5

    def reference(self):
        u = np.square(self.PLACES) * self.S / (4 * self.T * self.END)
        heads = -self.Q * exp1(u) / (4 * math.pi * self.T)
        return heads, abs(heads)

    def parspec(self, degree, steps):
        first = self.END / 2**self.HALVINGS
        case = {
            "domain": {"x": [0, 3000], "y": [0, 3000], "degree": degree, "edges": "auto"},
            "flow": {"inertia": 0, "alpha": 1 / self.T, "storage": self.S, "initial_pressure": 0},
            "wells": {"pump": {"at": [0, 0], "radius": 3, "rate": -self.Q / 4}},
            "time": {"end": self.END, "step": f"max(t, {first})/{steps}", "scheme": "bdf2"},
        }
        return ours(case, "run", lambda result: result.snapshots[-1].evaluate("p", self.PLACES, 0))

    def ogs(self, grid, steps, folder):
        cells, order = grid
        x = graded([0, 30, 100, 3000], [0], 3, cells)
        mesh, lengths = (
            ogs.Mesh(folder, x, x, order),
            [self.END / 2**k for k in (self.HALVINGS, *range(self.HALVINGS, 0, -1))],
        )
        fields, seconds = ogs.solve(
            mesh,
            liquid_flow(order),
            medium(
                {}, {}, permeability=self.T, porosity=0.3, storage=self.S, reference_temperature=293
            ),
            {"zero": 0, "rate": -self.Q / 4},
            [ogs.variable("p", order, "zero", sources=[("corner", "Nodal", "rate")])],
            [(steps, length / steps) for length in lengths],
            "p",
            steps * len(lengths),
        )
        return [mesh.at(fields[-1], at, 0) for at in self.PLACES], seconds


def attempt(problem, code, grid, steps):
    if code == "parspec":
        return problem.parspec(grid, steps)
    with tempfile.TemporaryDirectory() as folder:
        return problem.ogs(grid, steps, folder)


def fastest(problem, code, grids, best, exact, scale):
    """Improves `best`: by accuracy, the seconds, the error and the settings of the fastest run.

    A grid is left once more steps stop helping, and all finer ones once it is too slow itself.
    """
    tightest = min(ACCURACIES)
    for grid in grids:
        errors = [math.inf] * 2
        is_steady = code == "parspec" and isinstance(problem, Henry)
        for steps in [0] if is_steady else problem.steps:
            values, seconds = attempt(problem, code, grid, steps)
            errors.append(error := np.max(abs(np.subtract(values, exact)) / scale))
            if "--verbose" in sys.argv:
                print(f"{code:>9} {grid!s:>10} {steps:6} {error:9.1e} {seconds:7.2f} s", flush=True)
            for accuracy in (a for a in ACCURACIES if error <= a):
                best[accuracy] = min(best[accuracy], (seconds, error, grid, steps))
            is_slow = seconds > min(PATIENCE, best[tightest][0])
            if is_slow or error <= tightest or (error > 0.9 * errors[-3] and len(errors) > 8):
                break
        if is_slow and len(errors) == 3:
            break


def compare(problem):
    best = {code: dict.fromkeys(ACCURACIES, (math.inf,)) for code in ("ogs", "parspec")}
    reference = problem.reference()
    for order in (2, 1):
        fastest(problem, "ogs", [(n, order) for n in problem.cells], best["ogs"], *reference)
    fastest(problem, "parspec", problem.degrees, best["parspec"], *reference)
    for accuracy in ACCURACIES:
        chosen = {code: own[accuracy] for code, own in best.items() if own[accuracy][1:]}
        print(f"{problem.name}, {accuracy:.1%}: reached by {' and '.join(chosen) or 'neither'}")
        pairs = [[attempt(problem, c, *own[2:])[1] for c, own in chosen.items()] for _ in range(5)]
        for (code, (_, error, grid, steps)), times in zip(
            chosen.items(), np.transpose(pairs), strict=True
        ):
            settings = f"grid {grid}, steps {steps}"
            print(f"{code:>9}: {np.median(times):.2f} s, {settings}, error {error:.1e}")
        if len(chosen) == 2:
            print(f"    ratio: {np.median([a / b for a, b in pairs]):.1f}", flush=True)


asked = [word for word in sys.argv[1:] if not word.startswith("-")]
for problem in (Doublet(10), Doublet(1), Henry(), Theis()):
    if not asked or problem.name.split()[0] in asked:
        compare(problem)
