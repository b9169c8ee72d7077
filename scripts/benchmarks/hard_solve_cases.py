"""The cases of `hard_solves.py`, each with its command."""

from parspec import examples

DARCY = {"inertia": 0}


def box(degree, edges=None, **ranges):
    return ranges | {"degree": degree} | ({"edges": edges} if edges else {})


def bdf2(end, step="auto"):
    return {"scheme": "bdf2", "end": end, "step": step}


#: A Brinkman layer between rigid walls, one wave wide.
LAYER = {
    "parameters": {"k": 3.23103, "Ra": 50},
    "domain": box([3, 31], x=[0, "2*pi/k"], y=[0, 1], periodic=["x"]),
    "flow": DARCY | {"force": [0, "Ra*T"], "viscosity": 0.01},
    "heat": {"initial": "1 - y", "diffusivity": 1},
    "boundary": {"ymin": {"T": 1}, "ymax": {"T": 0}},
}

#: A stiff source holds a sealed block hot and salty.
_BLOCK = "(max(abs(x - 0.5), abs(y - 0.5)) < 0.2)"
HOT_BLOCK = {
    "domain": box(12, {"x": [0.3, 0.7], "y": [0.3, 0.7]}, x=[0, 1], y=[0, 1]),
    "flow": DARCY | {"force": [0, "100*(T + C)"], "alpha": f"where({_BLOCK}, inf, 1)"},
    "heat": {"diffusivity": 1, "source": f"1e8*{_BLOCK}*(1 - T)"},
    "solute": {"diffusivity": 0.5, "source": f"1e8*{_BLOCK}*(1 - C)"},
    "boundary": {"all": {"T": 0, "C": 0}},
}

#: Water enters dry soil (Celia and others, 1990), in centimetres and seconds. H is the head.
_DRYNESS = "(1 + (0.0335*(H - y))^2)"
SOIL = {
    "domain": box([2, 8], x=[0, 1], y=[0, 100], elements=[1, 25]),
    "flow": DARCY,
    "scalars": {
        "H": {
            "initial": "y - 1000",
            "advected": False,
            "stored": f"0.102 + 0.266/sqrt{_DRYNESS}",
            "diffusivity": f"0.00922*{_DRYNESS}^-0.25*(1 - sqrt(1 - 1/{_DRYNESS}))^2",
        }
    },
    "boundary": {"ymin": {"H": -1000}, "ymax": {"H": 25}},
    "time": bdf2(86400),
}

#: Sea water under a coast, in metres and days, from the sharp interface of Ghyben and Herzberg.
WEDGE = {
    "domain": box(7, x=[0, 500], y=[-30, 0], elements=[25, 6]),
    "flow": DARCY | {"force": [0, "-C/40"], "alpha": [0.05, 0.25]},
    "solute": {
        "initial": "(1 - tanh((y + sqrt(1004 - 2*x))/1.5))/2",
        "porosity": 0.3,
        "diffusivity": 2.58e-5,
        "dispersivity": [1, 0.1],
    },
    "boundary": {
        "xmin": {"u_normal": -1 / 60, "C": {"inflow": 0}},
        "xmax": {"p": "-y/40", "C": {"inflow": 1}},
    },
    "diagnostics": {"salt": "0.3*integral(C)"},
}

#: Thirty years of two screened wells in an aquifer between sealed rock, in SI units.
DOUBLET = {
    "domain": box(4, "auto", x=[0, 3000], y=[0, 2000], z=[0, 300]),
    "flow": DARCY | {"alpha": "where(100 < z < 200, 2.5e9, inf)"},
    "heat": {"initial": 75, "capacity": 0.6, "diffusivity": 6e-7},
    "wells": {
        "producer": {"at": [2000, 1000, [100, 200]], "radius": 20, "rate": -0.04},
        "injector": {"at": [1000, 1000, [100, 200]], "radius": 20, "rate": 0.04, "T": 35},
    },
    "time": bdf2(9.5e8),
}


def heat_store():
    """Half of a seasonal store with buoyancy, and water's viscosity, for five years in SI units."""
    year, water = 3.15576e7, 4.18e6
    along = [50, 80, 94, 106, 120, 150, 210]
    edges = {"x": sorted([0, *along, *(-x for x in along)]), "y": [6, 20, 50, 110]}
    edges["z"] = [-8, 0, 15, 30, 38]
    drag = "2.414e-5*10^(247.8/(T + 133.15))/where(0 < z < 30, {}, 1e-16)".format

    def well(x, peak, temperature):
        own = {"at": [x, 0, [0, 30]], "radius": 5, "share": "permeability"}
        return own | {"rate": f"{peak}*sin(2*pi*t/{year})", "T": temperature}

    return {
        "domain": box(4, edges, x=[-400, 400], y=[0, 300], z=[-40, 70]),
        "flow": DARCY
        | {
            "alpha": [drag(2e-11), drag(2e-11), drag(4e-12)],
            "force": [0, 0, "0.053955*((T - 4)^2 - 64)"],
        },
        "heat": {
            "initial": 12,
            "capacity": 2.7e6 / water,
            "diffusivity": 2.2 / water,
            "dispersivity": [1, 0.1],
        },
        "wells": {"hot": well(-100, 0.01, 60), "cold": well(100, -0.01, 25)},
        "boundary": {face: {"p": 0, "T": {"inflow": 12}} for face in ("xmin", "xmax")},
        "time": bdf2(5 * year, year / 52),
        "output": {"every": year / 2},
    }


#: A channel with a dense porous block, at a Reynolds number of 20.
WAKE = {
    "domain": box(7, "auto", x=[0, 12], y=[0, 4], elements=[8, 4]),
    "flow": {
        "inertia": 1,
        "convective": 1,
        "viscosity": 0.05,
        "alpha": "where(3 < x < 4 and 1.5 < y < 2.5, 1e4, 0)",
    },
    "boundary": {"xmin": {"u_normal": "y*(y - 4)/4"}, "xmax": {"u_normal": "y*(4 - y)/4"}},
    "diagnostics": {"drop": "mean(p, xmin) - mean(p, xmax)"},
}

CASES = {
    "brinkman-onset": (LAYER, "stability --critical Ra"),
    "hot-block": (HOT_BLOCK, "stability"),
    "switch": (examples.document("double-diffusive"), "sweep --vary Ra=50:110 --switch"),
    "infiltration": (SOIL, "run"),
    "wedge": (WEDGE, "steady"),
    "doublet-3d": (DOUBLET, "run"),
    "heat-store-3d": (heat_store(), "run"),
    "darcy-onset": (examples.document("onset"), "stability --critical Ra"),
    "darcy-switch": (examples.document("onset"), "sweep --vary Ra=30:100 --switch"),
}
