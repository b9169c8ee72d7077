"""Every key of a case file, and the one spelling of each."""

from collections.abc import Iterable
from typing import Any

from parspec.case.schema import PAPER_SCALARS
from parspec.errors import InputError, suggestion

ANY = "*"  # a name of the user's own


def _leaves(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split())


_CONDITION = _leaves("value where gradient flux transfer ambient inflow")
_SCALAR = _leaves(
    "capacity stored diffusivity source initial advected scale bounds dispersivity injected"
) | {"cross": {ANY: None}}
BORE_KEYS = ("bore", "skin", "storage", "initial_pressure")
_FACES = ["all", "xmin", "xmax", "ymin", "ymax", "zmin", "zmax"]
_RANDOM = {"random": _leaves("model length variance seed")}


def _keys_of_scalars(names: list[str], holes: Iterable[str] = ()) -> dict[str, Any]:
    """The sections in which each scalar is a key."""
    flow = {"u_normal": None, "p": _leaves("value where transfer ambient")}
    viscous = _leaves(" ".join(sorted({"slip", "u_tangential"} - {name.lower() for name in names})))
    face = dict.fromkeys(names, _CONDITION) | flow | viscous
    carried = dict.fromkeys(names, _leaves("rate"))
    bore = _leaves(" ".join(key for key in BORE_KEYS if key not in names))
    return {
        "wells": {ANY: carried | _leaves("at radius rate share") | bore},
        "sources": {ANY: carried | _leaves("rate within along layer")},
        "boundary": dict.fromkeys([*_FACES, *holes], face),
        "exact": _leaves(" ".join(["u p", *names])),
    }


KEYS: dict[str, Any] = {
    "title": None,
    "parameters": {ANY: None},
    "fields": {
        ANY: _leaves("file dataset x y z interpolation cells shape order flip fill date_format")
        | _RANDOM
    },
    "domain": _leaves("x y z degree periodic elements map axisymmetric")
    | {"edges": _leaves("x y z"), "grading": dict.fromkeys(_FACES[1:])},
    "holes": {ANY: _leaves("where centre radius")},
    "flow": _leaves("inertia alpha forchheimer force source initial storage initial_pressure")
    | _leaves("viscosity convective mobility stored"),
    "heat": _SCALAR | _leaves("dufour"),
    "solute": _SCALAR | _leaves("porosity soret"),
    "scalars": {ANY: _SCALAR},
    **_keys_of_scalars(list(PAPER_SCALARS)),
    "time": _leaves("end step scheme cfl tolerance max_step unit date"),
    "solver": _leaves(
        "operator preconditioner tolerance iteration max_iterations advection converged"
    ),
    "output": _leaves("every checkpoint_every profiles")
    | {"probes": {ANY: None}, "units": {ANY: None}},
    "analysis": _leaves("wavenumber at period travelling"),
    "diagnostics": {ANY: None},
    "observations": {ANY: _leaves("of file dataset date_format value time error")},
    "records": {
        ANY: _leaves("mean_over spectrum every average_from side on")
        | {"show": {ANY: None}, "at": _leaves("x y z")}
    },
}


#: What people write for a key of ours, where the nearest spelling would mislead them.
_OTHER_WORDS = {
    "noslip no_slip no-slip": ("slip", "With flow.viscosity, a wall has no slip by default."),
    "u velocity": ("u_normal", "Give u_normal across the face, or u_tangential along it."),
    "center": ("centre", "It is spelt centre."),
    "brinkman da darcy": ("viscosity", "Brinkman's term is the key viscosity."),
}


def keys_for(document: dict[str, Any], overridden: Iterable[str]) -> dict[str, Any]:
    """KEYS, with the scalars and the holes that a document or the keys of its `--set` name."""
    keys = list(overridden)

    def named(section: str) -> list[str]:
        tables = [table for key, table in document.items() if str(key).strip().lower() == section]
        own = [str(name) for table in tables if isinstance(table, dict) for name in table]
        return own + [k.split(".")[1] for k in keys if k.strip().lower().startswith(f"{section}.")]

    return KEYS | _keys_of_scalars([*PAPER_SCALARS, *named("scalars")], named("holes"))


def spelling(key: str, known: dict[str, Any], path: str) -> str:
    """The proper spelling of `key` in the table at `path`, whose keys are `known`."""
    if ANY in known or key in known:
        return key
    for name in known:
        if name.lower() == key.strip().lower():
            return name
    homes = [name for name, keys in KEYS.items() if keys and key.lower() in keys]
    advice = suggestion(key, known)
    if homes:
        advice = f"It belongs in {' or '.join(f'[{home}]' for home in homes)}."
    for words, (meant, hint) in _OTHER_WORDS.items():
        if key.strip().lower() in words.split() and meant in known:
            advice = hint
    raise InputError(f"{path}{key}: unknown {'key' if path else 'section or key'}. {advice}")


def normalised(
    table: dict[str, Any], problems: list[str], known: dict[str, Any], path: str = ""
) -> dict[str, Any]:
    """A copy of `table` with each key spelt properly. Unknown keys join `problems`."""
    result = {}
    for key, value in table.items():
        try:
            name = spelling(str(key), known, path)
        except InputError as error:
            problems.append(str(error))
            continue
        if name in result:
            problems.append(f"{path}{name}: given twice, in different letter case")
        inner = known.get(name, known.get(ANY))
        if inner and isinstance(value, dict):
            value = normalised(value, problems, inner, f"{path}{name}.")
        result[name] = _plain(value)
    return result


def _plain(value: Any) -> Any:
    """Tuples, paths and NumPy's values from a Python caller, as TOML has them."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "__fspath__"):
        return str(value)
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def override(
    document: dict[str, Any], key: str, value: Any, problems: list[str], known: Any
) -> None:
    """Apply `--set key=value` to a normalised document. A bare name is a parameter's."""
    parameters = document.get("parameters")
    parameters = parameters if isinstance(parameters, dict) else {}
    parts = key.strip().split(".")
    if len(parts) == 1 and (parts[0] in parameters or parts[0].lower() not in KEYS):
        parts.insert(0, "parameters")
    if len(parts) == 2 and parts[0].lower() == "parameters" and parts[1] not in parameters:
        problems.append(
            f"--set {key}: the case has no such parameter. {suggestion(parts[1], parameters)}"
        )
        return
    table, path = document, "--set "
    for depth, part in enumerate(parts, 1):
        if known is None:
            problems.append(f"{path}{part}: {path[6:-1]} has no keys of its own")
            return
        try:
            name = spelling(part, known, path)
        except InputError as error:
            problems.append(str(error))
            return
        if depth == len(parts):
            table.update(normalised({name: value}, problems, known, path))
            return
        if not isinstance(table.get(name), dict):
            table[name] = {}
        table, known, path = table[name], known.get(name, known.get(ANY)), f"{path}{name}."
