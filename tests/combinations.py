"""Random combinations of the features, each with a manufactured solution."""

import copy

import numpy as np
from support import SCHEMES

#: The seeds from here on add holes, general terms, or both.
FIRST_WITH_HOLES = 1000
#: And from here on the keys of sites.
FIRST_WITH_SITES = 2000
_CONDITIONS = [
    "exact",
    {"flux": "exact"},
    {"gradient": "exact"},
    {"transfer": 2, "ambient": "exact"},
]


def random_map(seed, dimension, kind="walls"):
    """With `kind` periodic it is so along x, and with axis it starts on the axis."""
    random, names = np.random.default_rng(seed), ("xi", "eta", "zeta")[:dimension]

    def wave():
        numbers = random.uniform(-1.5, 1.5, dimension).tolist()
        parts = [f"{k}*{name}" for k, name in zip(numbers, names, strict=True)]
        first = {"periodic": "sin(2*pi*xi)/3", "axis": "xi^2"}.get(kind, parts[0])
        return f"0.1*sin({first} + {' + '.join(parts[1:])} + {random.uniform(0, 6)})"

    found = [f"{name} + {wave()}" for name in names]
    if kind == "axis":
        found[0] = f"xi*(1 + {wave()})"
    domain = {axis: [0, 1] for axis in "xyz"[:dimension]} | {"map": found}
    return domain | {"periodic": ["x"] * (kind == "periodic"), "axisymmetric": kind == "axis"}


class Combination:
    """`case(degree)` is for `command`, and has every term that the seed has drawn."""

    def __init__(self, seed):
        self._random = np.random.default_rng(seed)
        self.dimension = 3 if self._chance(0.2) else 2
        self.kind = self._one_of("walls", "periodic", *["axis", "ring"] * (self.dimension == 2))
        self.command = self._one_of("steady", "run", "run")
        self._case = {"domain": self._domain(seed), "flow": self._flow()}
        self._case |= self._scalars()
        self._case |= {"boundary": self._boundary(), "exact": self._exact()}
        preconditioner = self._one_of("auto", "auto", "auto", "ilu", "block", "low-order")
        self._case["solver"] = {"preconditioner": preconditioner, "tolerance": 1e-10}
        if self.command == "run":
            self._case["time"] = {"end": 1e-3, "step": 2e-4, "scheme": self._one_of(*SCHEMES)}
        if self._chance(0.2):
            at = [0, 0.5] if self.kind == "axis" else [0.5 + (self.kind == "ring"), 0.5, 0.5]
            well = {"at": at[: self.dimension], "radius": 1.0, "rate": 0.3, "T": 1}
            self._case["wells"] = {} if self.kind == "periodic" else {"w": well}

        if seed >= FIRST_WITH_SITES:
            self._add_site()
            self._add_holes() if seed % 5 == 0 else None
        elif seed >= FIRST_WITH_HOLES:
            self._add_general_terms() if seed % 3 else None
            self._add_holes() if seed % 3 != 1 else None

    def _add_holes(self):
        domain, is_viscous = self._case["domain"], "viscosity" in self._case["flow"]
        x, y, z = ("xi", "eta", "zeta") if "map" in domain else "xyz"
        start = domain["x"][0]
        shapes = [{"where": f"{x} > {start + 0.6} and {y} < 0.4"}]
        shapes.append({"where": f"abs({x} - {start + 0.55}) < 0.15 and abs({y} - 0.4) < 0.2"})
        shapes += [{"centre": [start + 0.55, 0.48], "radius": 0.2}] * 2 * (self.dimension == 2)
        if self.dimension == 3:
            shapes.append({"where": f"{x} > 0.5 and {y} < 0.5 and {z} > 0.4"})
        if self.kind == "periodic":
            shapes = [{"where": f"{y} < 0.5 and {z} > 0.4"}] * (self.dimension == 3)
        if shapes:
            domain.pop("elements", None)
            self._case["holes"], self._case["wells"] = {"cut": self._one_of(*shapes)}, {}
            flows = [{}, {"p": {"transfer": 2, "ambient": "exact"}}, {"p": "exact"}]
            wall = self._one_of(*flows[: 3 - is_viscous])
            self._case["boundary"]["cut"] = wall | {"T": self._one_of(*_CONDITIONS)}

    def _add_site(self):
        flow, heat = self._case["flow"], self._case["heat"]
        self._case["boundary"]["ymax"] = {"p": "exact"}
        if self._chance(0.7):
            del flow["alpha"]
            flow["mobility"] = self._one_of("p/4", "max(p - y, 0)/(4 + T)", self._tensor("p/4"))
        if self._chance(0.6):
            flow.pop("storage", None)
            flow["stored"] = self._one_of("0.3*p", "p^2/20 + y*p/5", "max(p - y, 0)/4")
            if self.command == "run":  # Euler's steps are not exact for such an amount
                self._case["time"] |= {"end": 1e-4, "step": 2e-5}
            if "capacity" not in heat:
                heat |= self._some(stored=f"(1 + {flow['stored']})*T")
        rain, river = {"rate": "0.5 + y/4", "T": 2}, {"rate": "(4.3 - p)/2 - 1"}
        self._case["sources"] = {"rain": rain} | self._some(river=river)
        if self.command == "run" and self._chance(0.3):
            self._case["solver"]["iteration"] = "picard"

    def with_places(self, degree):
        """Also a line, a polygon and a bore, which have no manufactured solution."""
        case = copy.deepcopy(self.case(degree))
        start, depth = case["domain"]["x"][0], [[0, 1]] * (self.dimension == 3)
        corners = [[start + 0.2, 0.3], [start + 0.8, 0.45], [start + 0.4, 0.8]]
        del case["exact"]
        case["boundary"] = {"ymax": {"T": 1, "p": 4}}
        case["flow"] |= {"initial_pressure": 4} if {"stored", "storage"} & {*case["flow"]} else {}
        case["heat"]["initial"] = "y^2"
        case["sources"] |= {
            "field": {"within": corners, "rate": 1, "T": 3},
            "drain": {"along": corners[:2], "rate": "3.9 - p", "T": 0},
        }
        if "viscosity" not in case["flow"] and "holes" not in case and self.kind != "ring":
            at = [0, [0.2, 0.8]] if self.kind == "axis" else [0.5, 0.5, *depth]
            case["wells"] = {"w": {"at": at, "radius": 0.3, "bore": 0.05, "skin": 1, "rate": -0.3}}
        return case

    def _add_general_terms(self):
        flow, heat = self._case["flow"], self._case["heat"]
        self._case["boundary"]["ymax"] = {"p": "exact"}  # which holds the pressure's level
        flow |= self._some(alpha="(1 + speed^2)^-0.2", source="-p/2 + ux^2/20")
        flow |= self._some(force=["2*uy", "-2*ux + T*p/5", "dz(T)/2"][: self.dimension])
        if self.kind == "axis":  # on which the radial force is 0
            flow["force"] = [0, "T*p/5 + dy(T)/2"]
        if "viscosity" in flow:
            flow |= self._some(viscosity="0.3*exp(-T/2)") or self._some(viscosity="0.2 + y^2/4")
        heat |= self._some(source="0.3*dy(T)^2 + p/4", capacity="1 + p/10 + T^2/5")
        heat |= self._some(diffusivity="1 + speed/10 + dy(T)^2/20")
        if self.command == "run" and self._chance(0.3):
            self._case["solver"]["iteration"] = "picard"

    def _chance(self, probability):
        return bool(self._random.random() < probability)

    def _one_of(self, *choices):
        return choices[self._random.integers(len(choices))]

    def _some(self, **keys):
        return {key: value for key, value in keys.items() if self._chance(0.35)}

    def _tensor(self, first):
        tilt = "0.2*x" if self.kind == "axis" else 0.2
        rows = [[first, tilt, 0.1], [tilt, 2, 0], [0.1, 0, 1.5]]
        return [row[: self.dimension] for row in rows[: self.dimension]]

    def _domain(self, seed):
        domain = random_map(seed, self.dimension, self.kind)
        if self.kind == "ring":
            domain |= {"x": [1, 2], "axisymmetric": True}
        if self._chance(0.6):
            del domain["map"]
        return domain | ({"elements": 2} if self.dimension == 2 and self._chance(0.4) else {})

    def _flow(self):
        drags = [1, "2 + sin(y)", "1 + T^2/4", self._tensor("1 + y^2")]
        flow = {"inertia": self._one_of(0, 0.5), "force": [0] * (self.dimension - 1) + ["T"]}
        flow |= self._some(forchheimer=0.2, storage="0.3 + y/5")
        flow["source"] = self._one_of("x - x", "x - x", "-p/2")
        if self._chance(0.7):
            flow |= {"viscosity": self._one_of(0.05, 1)} | self._some(convective=0.5)
            drags.append(0)
        return flow | {"alpha": self._one_of(*drags)}

    def _scalars(self):
        heat = {"diffusivity": self._one_of(1, "1 + T^2/4", self._tensor(1))}
        heat |= self._some(dispersivity=[0.1, 0.02], capacity="1 + y/2", source="-T^3")
        solute = {"diffusivity": 0.5} | self._some(
            soret=0.1, stored="C + C/(4 + C)", source="T - C"
        )
        return {"heat": heat} | ({"solute": solute} if self._chance(0.5) else {})

    def _boundary(self):
        names = ["ymax", "ymin", "xmax", "xmin", "zmin", "zmax"]
        absent = {"periodic": ("xmin", "xmax"), "axis": ("xmin",)}.get(self.kind, ())
        flows = [{}, {}, {"p": "exact"}, {"p": {"transfer": 2, "ambient": "exact"}}]
        walls = {}
        for name in (name for name in names[: 2 * self.dimension] if name not in absent):
            wall = walls[name] = dict(self._one_of(*flows))
            if name != "ymax":  # which holds everything
                wall["T"] = self._one_of(*_CONDITIONS)
                wall |= self._some(slip=True) if "viscosity" in self._case["flow"] else {}
        return walls

    def _exact(self):
        x = {"periodic": "sin(2*pi*x)/3", "axis": "x^2"}.get(self.kind, "x")
        z, odd = "*cos(z/2)" * (self.dimension == 3), "x*" * (self.kind == "axis")
        t = "*(1 + t)" * (self.command == "run")
        velocity = [f"{odd}cos({x} + y){z}{t}", f"(2 + {x}*y){t}", f"sin({x} + z){t}"]
        fields = {"u": velocity[: self.dimension], "p": f"(4 + cos({x})*y{z}){t}"}
        fields["T"] = f"sin({x} + y){z}{t}"
        return fields | ({"C": f"cos({x} - y){z}{t}"} if "solute" in self._case else {})

    def case(self, degree):
        first = degree * (2 if self.kind == "periodic" else 1)
        degrees = [first, *[degree] * (self.dimension - 1)]
        return self._case | {"domain": self._case["domain"] | {"degree": degrees}}
