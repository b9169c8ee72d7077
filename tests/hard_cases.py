"""Seeded cases that are well posed, and hard for a solver. Each has a budget that must close.

There are seven kinds, and each is drawn in units of order 1 or in SI units.
"""

import numpy as np

#: For SI units: the length, the diffusivity, the drag, and the zero and range of the temperature.
SI = {"L": 50.0, "kappa": 1e-6, "drag": 1e9, "T0": 283.0, "dT": 40.0}
PLAIN = {"L": 1.0, "kappa": 1.0, "drag": 1.0, "T0": 0.0, "dT": 1.0}
THETA, BUOYANCY = "(T - T0)/dT", "drag*kappa/L"


def _cavity(rayleigh, degree, **domain):
    """Heated from the side."""
    return {
        "domain": {"x": [0, "L"], "y": [0, "L"], "degree": degree} | domain,
        "flow": {"inertia": 0, "alpha": "drag", "force": [0, f"{BUOYANCY}*{rayleigh}*{THETA}"]},
        "heat": {"diffusivity": "kappa", "initial": "T0 + dT*(1 - x/L)"},
        "boundary": {"xmin": {"T": "T0 + dT"}, "xmax": {"T": "T0"}},
    }


def _in_time(case, end, steps):
    end = f"{end}*L^2/kappa"
    return "run", case | {"time": {"end": end, "step": f"{end}/{steps}", "scheme": "bdf2"}}


def stratified(draw):
    """Light fluid on top, stirred by a warm patch, in steps far longer than buoyancy's time."""
    case = _cavity(draw(1e3, 1e6), 20)
    case["heat"]["initial"] = "T0 + dT*y/L"
    case["boundary"] = {"ymin": {"T": "T0 + 0.02*dT*cos(pi*x/L)"}, "ymax": {"T": "T0 + dT"}}
    return _in_time(case, draw(1e-3, 0.1), 5) if draw(1, 4) > 2 else ("steady", case)


def opposed(draw):
    """The solute pulls down where heat lifts."""
    case, ratio = _cavity(1, 24), draw(0.2, 0.6) if draw(1, 4) > 2 else draw(3, 10)
    case["flow"]["force"][1] = f"{BUOYANCY}*{draw(20, 100)}*({THETA} - {ratio}*C)"
    case["solute"] = {"diffusivity": f"kappa/{draw(1, 3)}", "initial": "1 - x/L"}
    case["boundary"]["xmin"]["C"], case["boundary"]["xmax"]["C"] = 1, 0
    return "steady", case


def contrast(draw):
    """A block of tight rock that conducts otherwise."""
    case, block = _cavity(draw(50, 300), 8, elements=4), "abs(x/L - 0.5) < 0.25 and y > L/2"
    case["flow"]["alpha"] = f"drag*where({block}, {draw(1e2, 1e8)}, 1)"
    case["heat"]["diffusivity"] = f"kappa*where({block}, {draw(0.1, 1e4)}, 1)"
    return "steady", case


def dispersive(draw):
    """Sea water under fresh water that flows out."""
    case = {
        "domain": {"x": [0, "2*L"], "y": [0, "L"], "degree": 7, "elements": [6, 3]},
        "flow": {"inertia": 0, "alpha": ["drag", f"{draw(1, 5)}*drag"]},
        "solute": {"diffusivity": "kappa", "dispersivity": [f"{draw(0.03, 0.3)}*L", "0.02*L"]},
    }
    weight = f"{BUOYANCY}*{(rayleigh := draw(30, 300))}"
    case["flow"]["force"] = [0, f"-{weight}*C"]
    case["boundary"] = {
        "xmin": {"u_normal": f"-{rayleigh * draw(0.1, 0.3)}*kappa/L", "C": {"inflow": 0}},
        "xmax": {"p": f"{weight}*(L - y)", "C": {"inflow": 1}},
    }
    return _in_time(case, 0.05, 5) if draw(1, 4) > 2 else ("steady", case)


def viscous(draw):
    """Brinkman's law, with Forchheimer's drag and the convective term."""
    case = _cavity(draw(100, 1000), 20)
    case["flow"] |= {
        "viscosity": f"{draw(1e-4, 1e-1)}*drag*L^2",
        "convective": f"{draw(1e-4, 1e-2)}*drag*L^2/kappa",
        "forchheimer": f"{draw(1e-4, 1e-2)}*drag*L/kappa",
    }
    return "steady", case


def thinning(draw):
    """A fluid that flows more easily where it is warm, and conducts better."""
    case = _cavity(draw(20, 100), 28)
    case["flow"]["alpha"] = f"drag*{draw(3, 100)}^(0.5 - {THETA})"
    case["heat"]["diffusivity"] = f"kappa*{draw(1, 10)}^({THETA})"
    return _in_time(case, 0.3, 4) if draw(1, 4) > 2 else ("steady", case)


def reacting(draw):
    """A solute that is used up fast, and heats the fluid that carries it."""
    case, rate = _cavity(draw(30, 200), 24), f"{draw(10, 1e3)}*kappa/L^2*C*exp({THETA})"
    case["solute"] = {"diffusivity": "kappa/2", "source": f"-{rate}", "soret": "0.05*kappa/dT"}
    case["heat"]["source"] = f"0.2*dT*{rate}"
    case["boundary"]["xmax"]["C"] = 1
    return "steady", case


KINDS = [stratified, opposed, contrast, dispersive, viscous, thinning, reacting]
#: So many seeds are the set.
COUNT = 15 * len(KINDS)


def hard_case(seed):
    """The command and the case. Each number is drawn evenly in its logarithm."""
    random = np.random.default_rng(seed)

    def draw(low, high):
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")

    command, case = KINDS[seed % len(KINDS)](draw)
    return command, case | {"parameters": SI if seed % 2 else PLAIN}
