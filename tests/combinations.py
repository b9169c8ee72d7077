"""Random combinations of the features, each with a manufactured solution."""

import numpy as np
from support import SCHEMES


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
        scalars = ["exact", {"flux": "exact"}, {"gradient": "exact"}]
        scalars.append({"transfer": 2, "ambient": "exact"})
        walls = {}
        for name in (name for name in names[: 2 * self.dimension] if name not in absent):
            wall = walls[name] = dict(self._one_of(*flows))
            if name != "ymax":  # which holds everything
                wall["T"] = self._one_of(*scalars)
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
