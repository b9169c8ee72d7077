"""Every key of a case file, and the one spelling of each."""

from typing import Any

from parspec.errors import InputError, suggestion

ANY = "*"  # a name of the user's own


def _leaves(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split())


_CONDITION = _leaves("value where gradient flux transfer ambient")
_FACE = {"T": _CONDITION, "C": _CONDITION, "u_normal": None, "p": None}

KEYS: dict[str, Any] = {
    "title": None,
    "parameters": {ANY: None},
    "fields": {ANY: _leaves("file dataset x y z interpolation")},
    "domain": _leaves("x y z degree periodic"),
    "flow": _leaves("inertia alpha force initial"),
    "heat": _leaves("capacity diffusivity dufour source initial"),
    "solute": _leaves("porosity diffusivity soret source initial"),
    "boundary": dict.fromkeys(["all", "xmin", "xmax", "ymin", "ymax", "zmin", "zmax"], _FACE),
    "exact": _leaves("u p T C"),
    "time": _leaves("end step scheme cfl tolerance max_step"),
    "solver": _leaves("operator preconditioner tolerance iteration max_iterations advection"),
    "output": _leaves("every checkpoint_every profiles") | {"probes": {ANY: None}},
    "diagnostics": {ANY: None},
}


def spelling(key: str, known: dict[str, Any], path: str) -> str:
    """The proper spelling of `key` in the table at `path`, whose keys are `known`."""
    if ANY in known:
        return key
    for name in known:
        if name.lower() == key.strip().lower():
            return name
    homes = [name for name, keys in KEYS.items() if keys and key.lower() in keys]
    advice = suggestion(key, known)
    if homes:
        advice = f"It belongs in {' or '.join(f'[{home}]' for home in homes)}."
    raise InputError(f"{path}{key}: unknown {'key' if path else 'section or key'}. {advice}")


def normalised(
    table: dict[str, Any], problems: list[str], known: dict[str, Any] = KEYS, path: str = ""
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


def override(document: dict[str, Any], key: str, value: Any, problems: list[str]) -> None:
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
    known: Any = KEYS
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
