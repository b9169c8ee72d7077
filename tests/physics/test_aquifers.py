"""Tensors, dispersion, drag, wells and open faces, against theory and other programs."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import k0e
from support import any_ranks, assert_same_fields, example, first_on_any_ranks

from parspec import InputError, ParspecError

ASSEMBLED = [{"solver.preconditioner": "ilu"}, {"solver.preconditioner": "block"}]


def everything(dimension=2):
    """Wells, a source, an inlet, a patch of pressure, tensors, dispersion and drag."""
    tilted = [["1 + 0.2*T^2", 0.3, 0.1], [0.3, 2, "0.2*x"], [0.1, "x*0.2", 1.5]]
    spreading = [[0.2, 0.05, 0], [0.05, "0.1 + 0.02*C", 0], [0, 0, 0.3]]
    cut = slice(dimension)
    return {
        "domain": {"x": [0, 2], **dict.fromkeys("yz"[: dimension - 1], (0, 1))}
        | {"degree": 9 - 2 * dimension, "elements": 2},
        "flow": {
            "inertia": 0,
            "alpha": [row[cut] for row in tilted[cut]],
            "forchheimer": "0.5 + 0.1*C",
            "force": [0, "T - C", 0][cut],
            "source": "0.3*(x - 0.9)",
        },
        "heat": {
            "diffusivity": [row[cut] for row in spreading[cut]],
            "dispersivity": [0.1, 0.02, 0.01][cut],
            "injected": 0.7,
            "initial": "0.2*x",
        },
        "solute": {"diffusivity": 0.1, "dispersivity": [0.2, 0.05], "initial": "0.3*y"},
        "wells": {
            "up": {"at": [0.5, 0.4, [0.2, 1]][cut], "radius": 0.3, "rate": 0.4, "T": 1, "C": 2},
            "down": {"at": [1.5, 0.6, 0.5][cut], "radius": 0.3, "rate": -0.3, "T": {"rate": 0.1}},
        },
        "boundary": {
            "xmin": {"u_normal": "-1 - y", "T": {"inflow": 0.5}, "C": {"inflow": "y"}},
            "xmax": {"p": {"value": 0, "where": "y < 0.5"}, "T": {"inflow": 0}, "C": {"inflow": 0}},
            "ymax": {"T": {"gradient": 0.2}},
        },
        "time": {"end": 0.03, "step": 0.01},
        "solver": {"tolerance": 1e-11, "converged": True},
    }


@pytest.mark.parametrize(
    ("scheme", "dimension"), first_on_any_ranks(("imex2", 3), ("bdf2", 2), ("imex3", 2))
)
def test_every_solver_gives_the_same(solve, scheme, dimension):
    case, changes = everything(dimension), {"time.scheme": scheme}
    first = solve(case, changes)
    for solver in [*ASSEMBLED, {"solver.preconditioner": "low-order"}]:
        assert_same_fields(first, solve(case, changes | solver), 1e-8)


def test_a_direct_solve_may_not_leave_out_the_oblique_terms(solve):
    with pytest.raises(ParspecError, match="off-diagonal terms"):
        solve(everything(), ASSEMBLED[0], petsc_options="-heat_ksp_type preonly -heat_pc_type lu")


@pytest.mark.parametrize("advection", first_on_any_ranks("skew", "convective"))
@pytest.mark.parametrize("scheme", ["euler", "imex2"])
def test_the_balances_close(solve, scheme, advection):
    """What is stored is what the inlet and the wells bring, less what leaves."""
    case = everything()
    case["flow"]["source"] = 0
    case["boundary"]["xmax"] = {"u_normal": 1.6}
    case["solute"]["initial"] = 0
    case["solver"] |= {"advection": advection, "converged": False}
    case["output"] = {"every": 0.01}
    result = solve(case, {"time.scheme": scheme, "time.end": 0.05})
    nodes, weights = np.polynomial.legendre.leggauss(6)
    y, w = np.concatenate([nodes + 1, nodes + 3]) / 4, np.tile(weights, 2) / 4
    series = result.series
    lost = 0.3 * series["C_down"] + [1.6 * w @ s.evaluate("C", 2, y) for s in result.snapshots]
    stored = 2 * series["mean_C"]
    if scheme == "euler":
        rate, lost = np.diff(stored), lost[1:]
    else:
        rate = 1.5 * stored[2:] - 2 * stored[1:-1] + 0.5 * stored[:-2]
        lost = 2 * lost[1:-1] - lost[:-2]
    np.testing.assert_allclose(rate / 0.01, 0.4 * 2 + 5 / 6 - lost, atol=1e-9)


@any_ranks
@pytest.mark.parametrize("scheme", ["bdf2", "imex2"])
def test_a_uniform_scalar_stays_so_whatever_the_fluid_does(solve, scheme):
    case = everything()
    case["solute"] |= {"initial": 300, "injected": 300}
    changes = {f"boundary.{face}.C.inflow": 300 for face in ("xmin", "xmax")}
    changes |= {"wells.up.C": 300, "wells.up.rate": "0.4*(t > 0.015)", "flow.force": [0, "T"]}
    changes |= {"heat.diffusivity": 0.1, "time.scheme": scheme, "solver.advection": "skew"}
    np.testing.assert_allclose(solve(case, changes).snapshots[-1]["C"], 300, rtol=1e-11)


@any_ranks
def test_what_enters_through_a_pressure_leaves_through_a_well(solve):
    """In the steady state, the well takes exactly what two open faces bring."""
    case = everything()
    case["flow"]["source"] = 0
    del case["wells"]["up"], case["heat"]
    case["wells"]["down"] = {"at": [1, 0.5], "radius": 0.3, "rate": -0.3}
    case["flow"] |= {"alpha": [[1, 0.3], [0.3, 2]], "force": 0}
    case["solute"]["source"] = 0.1
    case["boundary"] = {face: {"p": 0, "C": {"inflow": 2}} for face in ("xmin", "ymin")}
    found = solve(case, command="steady").summary["diagnostics"]["C_down"]
    assert found == pytest.approx(2 + 0.1 * 2 / 0.3, rel=1e-3)


def manufactured(scheme):
    case = everything()
    case["domain"] |= {"degree": 8, "elements": [2, 1]}
    for section in ("heat", "solute"):
        del case[section]["initial"]
    case["heat"]["source"] = "speed^2 + ux*T"
    case["exact"] = {
        "u": ["2 + cos(2*t)*x*y/2 + 2*x", "1 + sin(t)*y"],
        "p": "sin(3*t)*x*y",
        "T": "cos(3*t)*x*y + sin(2*t)*x",
        "C": "sin(2*t + 1)*(x - y) + x*y",
    }
    case["wells"] = {
        "up": {"at": [0.5, 0.4], "radius": 2, "rate": "0.4 + t", "T": 1, "C": {"rate": 1}}
    }
    case["boundary"] = {
        "xmin": {"T": {"inflow": "exact"}, "C": {"gradient": "exact"}},
        "ymax": {"p": "exact", "T": {"inflow": "exact"}, "C": {"flux": "exact"}},
    }
    case["time"] = {"end": 0.1, "scheme": scheme}
    case["solver"] = {"tolerance": 1e-11}
    return case


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("scheme", "order"), [("euler", 1), ("bdf2", 2), ("imex2", 2), ("imex3", 3)]
)
def test_the_schemes_keep_their_order(solve, scheme, order):
    coarse, fine = (
        solve(manufactured(scheme), {"time.step": step}).summary["errors"] for step in (4e-3, 2e-3)
    )
    for name in ("u_l2", "T_h1", "C_h1"):
        assert math.log2(coarse[name] / fine[name]) == pytest.approx(order, abs=0.15), name


def test_a_plume_in_oblique_flow(solve):
    """The line source's K₀, spread by the well's Gaussian, which adds to its variance."""
    angle, along, across, radius = math.radians(30), 0.5 + 0.01, 0.1 + 0.01, 0.25
    flow = [math.cos(angle), math.sin(angle)]
    case = {
        "domain": {"x": [-6, 14], "y": [-5, 10], "degree": 12, "edges": "auto"},
        "flow": {"inertia": 0, "force": flow},
        "solute": {"diffusivity": 0.01, "dispersivity": [0.5, 0.1]},
        "wells": {"leak": {"at": [0, 0], "radius": radius, "C": {"rate": 1}}},
        "boundary": {"all": {"p": 0, "C": {"inflow": 0}}},
    }
    snapshot = solve(case, command="steady").snapshots[-1]
    for s, n in [(0, 0), (1, 0), (3, 0.5), (5, -1)]:

        def puff(t, s=s, n=n):
            a, b = 4 * along * t + radius**2, 4 * across * t + radius**2
            return math.exp(-((s - t) ** 2) / a - n**2 / b) / (math.pi * math.sqrt(a * b))

        exact = quad(puff, 0, 100, points=[0.1, 1, 10], limit=200)[0]
        x, y = s * flow[0] - n * flow[1], s * flow[1] + n * flow[0]
        assert snapshot.evaluate("C", x, y) == pytest.approx(exact, rel=2e-5)
    far = math.hypot(5, math.sqrt(along / across)) / (2 * along)
    line = k0e(far) * math.exp(5 / (2 * along) - far) / (2 * math.pi * math.sqrt(along * across))
    assert exact == pytest.approx(line, rel=0.01)


def test_the_onset_in_a_through_flow(solve):
    k, speed, along, across = math.pi, 5, 0.1, 0.02
    spreading = (1 + along * speed) * k**2 + (1 + across * speed) * math.pi**2
    changes = {
        "domain": {"x": [0, 2], "y": [0, 1], "periodic": ["x"], "degree": [3, 14]},
        "flow.force": [speed, "Ra*T"],
        "heat.dispersivity": [along, across],
        "Ra": 50,
    }
    critical = solve(example("onset"), changes, "stability", critical="Ra", count=2).summary[
        "critical"
    ]
    frequency = k * speed + spreading * (k * (along - across) - across * math.pi**2 / k)
    assert critical["value"] == pytest.approx(spreading * (k**2 + math.pi**2) / k**2, rel=1e-8)
    assert critical["angular_frequency"] == pytest.approx(frequency, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degrees", "wavenumber", "rayleigh"),
    [
        (0, 1.76665, 170.986507),
        pytest.param(30, 2.80816, 150.009253, marks=pytest.mark.slow),
        (45, 3.74178, 155.172116),
    ],
)
def test_onsets_in_tilted_bedding(solve, degrees, wavenumber, rayleigh):
    c, s = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    changes = {
        "domain": {
            "x": [0, 2 * math.pi / wavenumber],
            "y": [0, 1],
            "periodic": ["x"],
            "degree": [3, 18],
        },
        "flow.alpha": [[c * c + 10 * s * s, -9 * c * s], [-9 * c * s, s * s + 10 * c * c]],
        "Ra": 160,
    }
    critical = solve(example("onset"), changes, "stability", critical="Ra", count=1).summary[
        "critical"
    ]
    assert critical["value"] == pytest.approx(rayleigh, rel=1e-8)


def test_dispersion_leaves_the_onset_of_a_fluid_at_rest_alone(solve):
    changes = {
        "heat.dispersivity": [0.5, 0.1],
        "flow.forchheimer": 1,
        "domain.degree": 12,
        "Ra": 60,
    }
    growth = solve(example("onset"), changes, "stability", count=1).summary["eigenvalues"][0][0]
    assert growth == pytest.approx(30 - 2 * math.pi**2, rel=1e-8)


@pytest.mark.parametrize(("coefficient", "nusselt"), [(0.01, 2.775), (0.1, 1.983)])
def test_the_forchheimer_cavity(solve, coefficient, nusselt):
    changes = {"Ra": 100, "flow.forchheimer": coefficient, "domain.degree": 24}
    found = solve(example("cavity"), changes, "steady").summary["diagnostics"]["Nu"]
    assert found == pytest.approx(nusselt, abs=1e-3)


def test_the_isochlors_of_the_dispersive_henry_problem(solve):
    """Against the spectral solution that comes with DuMux."""
    snapshot = solve(example("intrusion"), command="steady").snapshots[-1]
    for y, places in {
        0.05: (1.688546, 1.796549, 2.089710),
        0.25: (1.997106, 2.256394, 2.536888),
        0.50: (2.438154, 2.713335, 2.880095),
        0.75: (2.735656, 2.915642, 2.987030),
    }.items():
        found = [
            brentq(lambda x, y=y, c=c: snapshot.evaluate("C", x, y) - c, 1, 3)
            for c in (0.1, 0.5, 0.9)
        ]
        assert found == pytest.approx(places, abs=1.05e-4)


@pytest.mark.slow
def test_the_five_spot_breaks_through_nearer_to_theory_as_diffusion_falls(solve):
    """On the diagonal, which is the fastest path, C = 1/2 arrives after 0.7178 pore volumes."""
    times = []
    for diffusivity, degree in [(4e-3, 8), (1e-3, 12), (2.5e-4, 15)]:
        case = {
            "domain": {"x": [0, 1], "y": [0, 1], "degree": degree, "elements": 9, "edges": "auto"},
            "flow": {"inertia": 0},
            "solute": {"diffusivity": diffusivity},
            "wells": {
                "injector": {"at": [0, 0], "radius": 0.03, "rate": 1, "C": 1},
                "producer": {"at": [1, 1], "radius": 0.03, "rate": -1},
            },
            "time": {"end": 0.8, "step": "auto", "scheme": "bdf2"},
            "output": {"probes": {"near": [0.9, 0.9]}},
        }
        series = solve(case).series
        # From the probe, radial flow takes the area of that quarter circle to reach the corner.
        times.append(np.interp(0.5, series["C_near"], series["time"]) + math.pi * 0.02 / 4)
    print(times)
    errors = np.abs(np.subtract(times, 0.7178))
    assert errors[0] > errors[1] > errors[2] and errors[2] < 0.005


@any_ranks
@pytest.mark.parametrize("radius", [1e-4, 0.1])
def test_rates_are_exact_on_any_grid_and_follow_a_history(solve, shared_path, comm, radius):
    if comm.rank == 0:
        (shared_path / "rate.csv").write_text("t,Q\n0,0\n1,2\n")
    comm.Barrier()
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "z": [0, 1], "degree": 4, "periodic": ["x"]},
        "fields": {"Q": {"file": str(shared_path / "rate.csv")}},
        "heat": {"diffusivity": 1},
        "wells": {"heater": {"at": [0.9, 0.3, [0.1, 0.4]], "radius": radius, "T": {"rate": "Q"}}},
        "time": {"end": 1, "step": 0.5},
    }
    summary = solve(case).summary
    assert summary["diagnostics"]["mean_T"] == pytest.approx(1, rel=1e-10)  # ∫ 2 t dt
    assert summary["warnings"][0].startswith("wells.heater is too narrow")


def test_the_drawdown_round_a_well_is_thiems(solve):
    case = {
        "domain": {"x": [-1e3, 1e3], "y": [-1e3, 1e3], "degree": 10, "edges": "auto"},
        "flow": {"inertia": 0, "alpha": 1e9},
        "wells": {"pump": {"at": [0, 0], "radius": 1, "rate": -1e-3}},
        "boundary": {"all": {"p": "1e6/(2*pi)*log(hypot(x, y))"}},
        "time": {"end": 1, "step": 1},
    }
    summary = solve(case).summary
    # The mean of log(distance) between two points of the Gaussian is (log 2 − γ)/2.
    expected = 1e6 / (4 * math.pi) * (math.log(2) - np.euler_gamma)
    assert summary["diagnostics"]["p_pump"] == pytest.approx(expected, rel=1e-6)
    assert not summary["warnings"]


def test_a_parameter_that_is_named_like_a_velocity_keeps_its_meaning(solve):
    case = everything() | {"parameters": {"speed": 2}}
    assert_same_fields(solve(case, {"heat.source": "speed"}), solve(case, {"heat.source": 2}), 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flow.alpha": [[1, 2], [2, 1]]}, "flow.alpha must be a positive matrix.* is -1 at x ="),
        ({"flow.alpha": [[1, 0.1], [0.2, 1]]}, "must be symmetric"),
        ({"flow.alpha": [[1, 0], 1]}, "a matrix is a list of 2 rows"),
        ({"heat.diffusivity": [[1, "x"], ["x", 1]]}, "heat.diffusivity must be a positive matrix"),
        ({"heat.diffusivity": [1, 0], "heat.dispersivity": 0}, "heat.diffusivity must be above 0"),
        ({"solute.dispersivity": [1, "y - 0.5"]}, "dispersivity must not be negative.* y = 0,"),
        ({"solute.dispersivity": 1}, "list of 2 entries"),
        ({"flow.forchheimer": -1}, "forchheimer must not be negative"),
        ({"boundary.xmax": {"u_normal": 1}}, "unbalanced.* add 0.66 of fluid"),
        ({"boundary.xmax.p.where": "y > 2"}, "xmax.p.where"),
        ({"wells.up.at": [3, 0]}, "x = 3 is outside"),
        ({"wells.up.radius": 0}, "radius: must be above 0"),
        ({"wells.up.rate": "T"}, "cannot depend on T"),
        ({"flow.storage": "1 + speed"}, "cannot depend on speed"),
        ({"output.probes.up": [1, 1]}, "two diagnostics would be named T_up"),
    ],
)
def test_what_is_ill_posed_is_refused(solve, changes, message):
    with pytest.raises(InputError, match=message):
        solve(everything(), changes)
