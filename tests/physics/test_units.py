"""The same problem in any units, and with any offsets, has the same answer for the same work."""

import math

import numpy as np
import pytest
from support import any_ranks, example, slow

import parspec

SOLVES = (
    "pressure",
    "velocity",
    "brinkman",
    "heat",
    "solute",
    "A",
    "coupled",
    "step",
    "steady",
    "stability",
)
RIGHT = " ".join(f"-{name}_ksp_pc_side right" for name in SOLVES)


class Units:
    """A reacting, cross-diffusing cavity with inertia. Seed 0 has units of 1 and no offsets."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        factors = 10 ** random.uniform(-15, 15, 6) if seed else np.ones(6)
        self.L, self.time, self.P, self.T, self.C, self.A = factors.tolist()
        self.T0, self.C0, self.g = (
            random.uniform(0.5, 1, 3) * [300, 35, 1e4] * bool(seed)
        ).tolist()

    def case(self, command):
        L, time, P, g = self.L, self.time, self.P, self.g
        T, C, A = f"(T/{self.T} - {self.T0})", f"(C/{self.C} - {self.C0})", f"(A/{self.A})"
        D = L**2 / time
        return {
            "parameters": {"Ra": 40},
            "domain": {"x": [0, L], "y": [L, 2 * L], "degree": 9},
            "flow": {
                "inertia": 0.01 * P * time**2 / L**2,
                "alpha": f"{P / D}*exp(-{T}/2)" if command in ("run", "steady") else P / D,
                "force": [0, f"{P / L}*(Ra*({T} + {C}/2 + {A}) - {g})"],
            },
            "heat": {
                "diffusivity": D,
                "dufour": 0.1 * D * self.T / self.C,
                "source": f"{self.T / time}*{A}",
                "initial": self.T * (self.T0 + 0.5),
            },
            "solute": {
                "diffusivity": f"{D}*(0.5 + {T}/4)",
                "source": f"{self.C / time}*(300*{A} - 200*{C}^2)",
                "initial": self.C * self.C0,
            },
            "scalars": {
                "A": {"diffusivity": D, "source": f"{self.A / time}*(200*{C}^2 - 300*{A})"}
            },
            "boundary": {
                "xmin": {"T": self.T * (self.T0 + 1), "C": self.C * (self.C0 + 1)},
                "xmax": {"T": self.T * self.T0, "A": {"transfer": 2 * L / time, "ambient": 0}},
            },
            "time": {"end": 0.03 * time, "step": "auto", "scheme": "bdf2", "tolerance": 1e-3},
        }

    def answer(self, summary):
        found = summary["diagnostics"]
        return [
            found["flux_T_xmin"] * self.time / self.L / self.T,
            found["flux_C_xmin"] * self.time / self.L / self.C,
            found["mean_A"] / self.A,
            found["max_speed"] * self.time / self.L,
            *(rate * self.time for rate, _ in summary.get("eigenvalues", [])[:1]),
        ]


class Aquifer(Units):
    """The same with storage, leaks, a sealed corner, and wells that read each other."""

    def case(self, command):
        # The error of solving for a hydrostatic pressure is a floor for that of the first steps,
        # so with one they differ. test_storage.py holds such a run to its closed form.
        self.g *= command != "run"
        case, L, time, P = super().case(command), self.L, self.time, self.P
        case["time"]["end"] = 0.002 * time
        head = f"(p/{P} + {self.g}*y/{L})"
        case["domain"] |= {"degree": 6, "edges": {"x": [0.8 * L], "y": [1.2 * L]}}
        case["flow"] |= {
            "alpha": f"where(x > {0.8 * L} and y < {1.2 * L}, inf, {P * time / L**2})",
            "storage": f"{0.02 / P}*(1 + x/{L})",
            "initial_pressure": f"{P}*(1 - {self.g}*y/{L})",
            "source": f"{0.1 / time}*(1 - {head})",
        }
        T, C = self.T * self.T0, self.C * self.C0
        case["heat"]["injected"], case["solute"]["injected"] = T, C
        bed = {"transfer": 0.2 * L / time / P, "ambient": f"{P}*(2 - {self.g}*y/{L})"}
        case["boundary"]["xmin"] |= {"p": bed, "A": {"inflow": 0}}
        case["boundary"]["ymax"] = {"u_normal": f"{0.3 * L / time}*max({head}, 0)"}
        rate = f"{0.1 * L**2 / time}*(30 - p_gauge/{P} - {1.5 * self.g})"
        case["output"] = {"probes": {"gauge": [0.5 * L, 1.5 * L]}}
        case["wells"] = {
            "down": {"at": [0.3 * L, 1.5 * L], "rate": rate, "T": f"T_up + {self.T / 5}", "C": C},
            "up": {"at": [0.6 * L, [1.4 * L, 1.7 * L]], "rate": -2 * L**2 / time},
        }
        for well in case["wells"].values():
            well |= {"radius": 0.2 * L, "share": "permeability"}
        return case


class Foam(Units):
    """The same with viscosity and the convective term, a slip wall and one that moves."""

    def case(self, command):
        case, L, time, P = super().case(command), self.L, self.time, self.P
        case["time"]["end"], case["domain"]["degree"] = 0.002 * time, 7
        case["flow"] |= {"viscosity": 0.05 * P * time, "convective": case["flow"]["inertia"]}
        lid = f"{L / time}*sin(pi*x/{L})^2"
        case["boundary"] |= {"ymin": {"slip": True}, "ymax": {"u_tangential": [lid, 0]}}
        return case


class Pipe(Units):
    """The same round a hot pipe, with a drag and a source that follow the flow and a gradient."""

    def case(self, command):
        case, L, time = super().case(command), self.L, self.time
        case["time"]["end"], case["domain"]["degree"] = 0.001 * time, 4
        case["holes"] = {"pipe": {"centre": [0.5 * L, 1.45 * L], "radius": 0.2 * L}}
        case["boundary"]["pipe"] = {"T": {"transfer": L / time, "ambient": self.T * (self.T0 + 1)}}
        case["flow"]["alpha"] = f"{self.P * time / L**2}*(1 + (speed*{time / L})^2)^-0.1"
        case["heat"]["source"] += f" + {0.01 * L**2 / time / self.T}*dy(T)^2"
        # On a map, an IMEX step would otherwise leave errors of the size of its tolerance.
        return case | {"solver": {"converged": True}}


class Site(Units):
    """The same under a water table, with a field, a river and a bore."""

    def case(self, command):
        self.g = 0.0
        case, L, time, P = super().case(command), self.L, self.time, self.P
        case["time"]["end"], case["domain"]["degree"], head = (
            0.001 * time,
            6,
            f"(p/{P} - {self.C0})",
        )
        case["flow"] = {
            "inertia": 0,
            "force": case["flow"]["force"],
            "mobility": f"{L**2 / time / P}*max({head}, 0)/100",
            "stored": f"{head}^2/1e4",
            "initial_pressure": P * (self.C0 + 100),
        }
        values = {"T": self.T * self.T0, "C": self.C * self.C0, "A": 0}
        corners = [[0.2 * L, 1.2 * L], [0.8 * L, 1.4 * L], [0.4 * L, 1.9 * L]]
        case["sources"] = {
            "field": {"within": corners, "rate": 1 / time} | values,
            "river": {"along": corners[:2], "rate": f"{L / time}*(100 - {head})"} | values,
        }
        well = {"at": [0.6 * L, 1.6 * L], "radius": 0.2 * L, "bore": 0.01 * L, "skin": 1}
        return case | {"wells": {"w": well | {"rate": -3 * L**2 / time}}}


def work(summary):
    return sum(
        summary["solver"][name]["iterations"] for name in SOLVES if name in summary["solver"]
    )


@pytest.mark.sampled
@pytest.mark.parametrize("side", ["", slow(RIGHT)], ids=["left", "right"])
@pytest.mark.parametrize(
    ("command", "changes", "options"),
    [
        ("run", {}, {}),
        ("run", {"time.scheme": "imex2"}, {}),
        (
            "run",
            {"time.scheme": "euler", "solver.preconditioner": "block", "time.tolerance": 1e-2},
            {},
        ),
        ("steady", {}, {}),
        slow("stability", {"domain.degree": 5}, {"count": 1}),
        slow("sweep", {"domain.degree": 5}, {"vary": "Ra=30:33"}),
    ],
    ids=["bdf2", "imex2", "block", "steady", "stability", "sweep"],
)
@pytest.mark.parametrize("Units", [Units, Aquifer, Foam, Pipe, Site])
def test_any_units_and_offsets(solve, request, Units, command, changes, options, side):
    seeds = range(1, 9) if request.config.getoption("--slow") else [1 + len(request.node.name) % 8]
    found = {
        seed: solve(
            Units(seed).case(command), changes, command, petsc_options=side, **options
        ).summary
        for seed in (0, *seeds)
    }
    for seed in seeds:
        assert Units(seed).answer(found[seed]) == pytest.approx(Units(0).answer(found[0]), rel=1e-6)
        assert work(found[seed]) == pytest.approx(work(found[0]), rel=0.35)
        assert len(found[seed]["warnings"]) == len(found[0]["warnings"])


@any_ranks
@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, "-pressure_ksp_type fgmres"),
        ({}, "-pressure_ksp_type cg -pressure_ksp_norm_type natural -heat_ksp_type gcr"),
        ({"solver.preconditioner": "ilu"}, ""),
        ({"solver.preconditioner": "low-order"}, ""),
    ],
)
def test_the_cavity_in_si_units(solve, changes, options):
    case = example("cavity") | {"time": {"end": 4e10, "step": 2e9}, "output": {}}
    case["domain"] = {"x": [0, 200], "y": [0, 200], "degree": 20}
    case["flow"] |= {"alpha": 1e9, "force": [0, "50*(T - 290) - 9810"]}
    case["heat"] = {"diffusivity": 1e-6, "initial": 295}
    case["boundary"] = {"xmin": {"T": 300}, "xmax": {"T": 290}}
    flux = solve(case, changes, petsc_options=options).summary["diagnostics"]["flux_T_xmin"]
    assert flux * 200 / 1e-6 / 10 == pytest.approx(3.111353, rel=1e-5)


def test_a_trace_of_solute_has_the_same_sherwood_number(solve):
    changes = {"solute.initial": "1e-15*(1 - x)", "boundary.xmin.C": 1e-15}
    found = solve(example("cavity-solute"), changes, "steady").summary["diagnostics"]
    assert found["Sh"] == pytest.approx(13.43816e-15, abs=5e-21)


def test_layered_brine_at_rest_is_steady_and_stable(solve):
    case = {
        "domain": {"x": [0, 1000], "y": [-1000, 0], "degree": 12},
        "flow": {"inertia": 0, "alpha": 1e9, "force": [0, "-9.81*(1000 + 25*C)"]},
        "solute": {"diffusivity": 1e-10, "initial": "-y/1000"},
        "boundary": {"ymax": {"C": 0}, "ymin": {"C": 1}},
    }
    summary = solve(case, {}, "stability", count=1).summary
    assert summary["motionless"] and summary["verdict"] == "stable"
    assert summary["diagnostics"]["mean_C"] == pytest.approx(0.5)
    assert summary["eigenvalues"][0][0] == pytest.approx(-1e-16 * math.pi**2, rel=1e-5, abs=0)


@pytest.mark.parametrize("unit", [1, 1e-12])
@pytest.mark.parametrize("start", ["0.1*sin(pi*x)*sin(pi*y)", "0"])
@pytest.mark.parametrize("as_function", [False, True])
def test_a_slope_is_right_where_the_field_has_decayed_to_nothing(solve, unit, start, as_function):
    def source(T):
        return 5 * unit * (np.exp(T / unit) - 1)

    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": 10},
        "flow": {"inertia": 0},
        "heat": {"diffusivity": 1, "initial": f"{unit}*{start}"},
        "boundary": {"all": {"T": 0}},
    }
    case["heat"]["source"] = source if as_function else f"5*{unit}*(exp(T/{unit}) - 1)"
    rate = solve(case, {}, "stability", count=1).summary["eigenvalues"][0][0]
    assert rate == pytest.approx(5 - 2 * math.pi**2, rel=1e-7)


def test_an_unbalanced_inflow_is_refused_however_slow(solve):
    with pytest.raises(parspec.InputError, match="unbalanced"):
        solve(example("cavity"), {"boundary.xmin.u_normal": -1e-20})
