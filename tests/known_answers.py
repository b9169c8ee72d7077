"""Cases with known answers, each on a grid that is far too coarse for it.

The diagnostic `answer` has that value, or for `stability` the onset or the leading eigenvalue.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfc, erfcx, exp1, k0

ODD = np.arange(1, 400, 2.0)


class Known(NamedTuple):
    case: dict
    value: float
    command: str = "steady"
    options: dict = {}  # noqa: RUF012


def posed(answer, probe=None, flow=None, domain=None, **sections):
    return {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": 3} | (domain or {}),
        "flow": {"inertia": 0} | (flow or {}),
        "diagnostics": {"answer": answer},
        "output": {"probes": {"here": probe} if probe else {}},
    } | sections


def across(value):
    return {"xmin": {"T": value}, "xmax": {"T": 1 - value}}


def until(end):
    return {"end": end, "step": end / 4}


def checkerboard(contrast):
    """It conducts as the geometric mean of its squares."""
    heat = {"diffusivity": f"where((x < 0.5) == (y < 0.5), {contrast}, 1)"}
    return Known(posed("flux_T_xmin", heat=heat, boundary=across(1)), math.sqrt(contrast))


def cavity(rayleigh, nusselt):
    heat, flow = {"diffusivity": 1, "initial": "1 - x"}, {"force": [0, f"{rayleigh}*T"]}
    return Known(posed("flux_T_xmin", None, flow, heat=heat, boundary=across(1)), nusselt)


def electrodes():
    """Turned by a right angle, the insulated parts take their place. So the conductance is 1."""
    first, second = {"value": 1, "where": "x + y < 0.5"}, {"value": 0, "where": "x + y > 1.5"}
    walls = {
        face: {"T": own}
        for side, own in (("min", first), ("max", second))
        for face in (f"x{side}", f"y{side}")
    }
    return Known(posed("flux_T_xmin + flux_T_ymin", heat={"diffusivity": 1}, boundary=walls), 1.0)


def round_a_well(flow, length, **sections):
    """1000 m³ a day from an aquifer with a transmissivity of 500 m² a day, seen 30 m away."""
    domain = {"x": [0, length], "axisymmetric": True}
    well = {"pump": {"at": [0, [0, 1]], "radius": 1, "rate": -1000}}
    flow, walls = {"alpha": 1 / 500} | flow, {"xmax": {"p": 0}}
    return posed("-p_here", [30, 0.5], flow, domain, wells=well, boundary=walls, **sections)


def between_rivers():
    """Green's function of a strip, which is 1000 wide."""
    bend = math.cosh(0.1 * math.pi)
    ratio = (bend - math.cos(0.65 * math.pi)) / (bend - math.cos(0.05 * math.pi))
    case = posed(
        "-p_here",
        [100, 350],
        {"alpha": 1 / 500},
        {"x": [-6000, 6000], "y": [0, 1000]},
        wells={"pump": {"at": [0, 300], "radius": 5, "rate": -1000}},
        boundary={"ymin": {"p": 0}, "ymax": {"p": 0}},
    )
    return Known(case, math.log(ratio) / (2 * math.pi))


def front(diffusivity):
    """Ogata and Banks's, at x = 0.52 and t = 0.5."""
    width = 2 * math.sqrt(0.5 * diffusivity)
    ahead, image = 0.02 / width, 1.02 / width
    walls = {"xmin": {"u_normal": -1, "T": 1}, "xmax": {"p": 0}}
    case = posed(
        "T_here", [0.52, 0.5], heat={"diffusivity": diffusivity}, boundary=walls, time=until(0.5)
    )
    return Known(case, (erfc(ahead) + math.exp(-(ahead**2)) * erfcx(image)) / 2, "run")


def onset(viscosity, wavenumber, rayleigh):
    case = posed(
        "mean_T",
        None,
        {"force": [0, "Ra*T"], "viscosity": viscosity},
        {"x": [0, 2 * math.pi / wavenumber], "periodic": ["x"], "degree": 4},
        parameters={"Ra": 50},
        heat={"diffusivity": 1, "initial": "1 - y"},
        boundary={"ymin": {"T": 1}, "ymax": {"T": 0}},
    )
    return Known(case, rayleigh, "stability", {"critical": "Ra", "count": 2})


HEATED = {"heat": {"diffusivity": 1, "source": 1}, "boundary": {"all": {"T": 0}}}
FISHER = "(1 + exp(x/sqrt(6) - 5*t/6))^-2"
STOKES = "exp(-30*x)*cos(1800*t - 30*x)"
WAVES = math.pi * np.hypot.outer(ODD, ODD)

KNOWN = {
    # Boundary layers
    "outflow-layer": Known(
        posed(
            "T_here",
            [0.99, 0.5],
            heat={"diffusivity": 0.005},
            boundary={"xmin": {"u_normal": -1, "T": 0}, "xmax": {"p": 0, "T": 1}},
        ),
        math.exp(-2),
    ),
    "reaction-layer": Known(
        posed(
            "flux_T_xmin", heat={"diffusivity": 1, "source": "-1e6*T"}, boundary={"xmin": {"T": 1}}
        ),
        1000.0,
    ),
    "viscous-layer": Known(
        posed(
            "integral(u_normal, xmax)",
            None,
            {"viscosity": 1e-4},
            boundary={"xmin": {"p": 1}, "xmax": {"p": 0}},
        ),
        1 - 0.02 * math.tanh(50),
    ),
    "cavity-100": cavity(100, 3.111353),
    "cavity-1000": cavity(1000, 13.6408309),
    "sudden-heating": Known(
        posed(
            "flux_T_xmin", heat={"diffusivity": 1}, boundary={"xmin": {"T": 1}}, time=until(1e-4)
        ),
        1 / math.sqrt(math.pi * 1e-4),
        "run",
    ),
    "oscillating-wall": Known(
        posed(
            "T_here",
            [0.04, 0.5],
            heat={"diffusivity": 1, "initial": STOKES},
            boundary={"xmin": {"T": STOKES}},
            time=until(0.004),
        ),
        math.exp(-1.2) * math.cos(6),
        "run",
    ),
    # Corners
    "checkerboard-3": checkerboard(3),
    "checkerboard-9": checkerboard(9),
    "electrodes": electrodes(),
    "hot-lid": Known(
        posed(
            "T_here",
            [0.1, 0.9],
            heat={"diffusivity": 1},
            boundary={"all": {"T": 0}, "ymax": {"T": 1}},
        ),
        np.sum(
            4
            / (math.pi * ODD)
            * np.sin(0.1 * math.pi * ODD)
            * np.exp(-0.1 * math.pi * ODD)
            * np.expm1(-1.8 * math.pi * ODD)
            / np.expm1(-2 * math.pi * ODD)
        ),
    ),
    "heated-square": Known(
        posed("mean_T", **HEATED),
        1 / 12 - 16 / math.pi**5 * np.sum(np.tanh(math.pi * ODD / 2) / ODD**5),
    ),
    "heated-cube": Known(
        posed("mean_T", domain={"z": [0, 1]}, **HEATED),
        64
        / math.pi**4
        * np.sum((1 - 2 * np.tanh(WAVES / 2) / WAVES) / (np.outer(ODD, ODD) * WAVES) ** 2),
    ),
    # Wells
    "thiem": Known(round_a_well({}, 2000), math.log(2000 / 30) / math.pi),
    "leaky-well": Known(
        round_a_well({"source": "-p/20"}, 3000), k0(0.3) * math.exp(1 / 4e4) / math.pi
    ),
    "between-rivers": between_rivers(),
    "theis": Known(
        round_a_well({"storage": 1e-3, "initial_pressure": 0}, 5000, time=until(0.1)),
        exp1(900 / (2e5 + 1)) / (2 * math.pi),
        "run",
    ),
    # Fronts
    "front": front(2e-3),
    "sharp-front": front(3e-4),
    "puff": Known(
        posed(
            "T_here",
            [0.72, 0.5],
            heat={"diffusivity": 2e-3, "initial": "exp(-((x - 0.3)^2 + (y - 0.5)^2)/0.002)"},
            boundary={"xmin": {"u_normal": -1, "T": {"inflow": 0}}, "xmax": {"p": 0}},
            time=until(0.4),
        ),
        0.002 / 0.0052 * math.exp(-0.0004 / 0.0052),
        "run",
    ),
    "periodic-pulse": Known(
        posed(
            "T_here",
            [0.53, 0.5],
            {"force": [1, 0]},
            {"periodic": ["x"], "degree": 4},
            heat={"diffusivity": 5e-4, "initial": "exp(-(x - 0.5)^2/0.002)"},
            time=until(1) | {"scheme": "imex3"},
        ),
        math.sqrt(0.5) * math.exp(-0.0009 / 0.004),
        "run",
    ),
    "fisher-wave": Known(
        posed(
            "T_here",
            [10, 0.5],
            domain={"x": [-100, 100]},
            heat={"diffusivity": 1, "source": "T*(1 - T)", "initial": FISHER},
            time=until(5),
        ),
        (1 + math.exp(10 / math.sqrt(6) - 25 / 6)) ** -2,
        "run",
    ),
    # Modes
    "darcy-onset": onset(0, math.pi, 4 * math.pi**2),
    "brinkman-onset": onset(0.01, 3.23103, 60.3978209),
    "swept-mode": Known(
        posed(
            "mean_T",
            heat={"diffusivity": 0.05, "initial": 1},
            boundary={"xmin": {"u_normal": -1, "T": 1}, "xmax": {"p": 0, "T": 1}},
        ),
        -(0.05 * math.pi**2 + 5),
        "stability",
        {"count": 2},
    ),
}


def answer_in(summary):
    if "critical" in summary:
        return summary["critical"]["value"]
    return (
        summary["eigenvalues"][0][0]
        if "eigenvalues" in summary
        else summary["diagnostics"]["answer"]
    )
