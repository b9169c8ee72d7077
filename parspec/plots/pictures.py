"""Decides which pictures a result has, and writes them."""

from pathlib import Path

from parspec.errors import InputError
from parspec.output import files
from parspec.output.folder import is_our_plot
from parspec.output.result import Result
from parspec.plots import curves, fields, style
from parspec.plots.choices import Choices

_FIGURES = {
    "fields": fields.fields,
    "series": curves.series,
    "branch": curves.branch,
    "modes": fields.modes,
    "profiles": curves.profiles,
}


def _available(result: Result) -> list[str]:
    command, snapshots = result.summary["command"], result.snapshots
    has = {
        "fields": bool(snapshots),
        "series": command == "run" and bool(result.series),
        "branch": command == "sweep" and bool(snapshots) and bool(result.series),
        "modes": "eigenvalues" in result.summary,
        "profiles": bool(snapshots) and "profile_p" in snapshots[-1],
        "animation": len(snapshots) > 1,
    }
    return [kind for kind in files.PICTURES if has[kind]]


def draw(
    result: Result, kind: str | None, choices: Choices, form: str, path: Path | None
) -> list[Path]:
    available = _available(result)
    if not available or (kind and kind not in available):
        raise InputError(
            f"{result.folder} has nothing for a picture of {kind or 'any kind'}. It has: "
            f"{', '.join(available) or 'none'}"
        )
    kinds = [kind] if kind else [name for name in available if name != "animation"]
    if not kind and (choices.names or path):
        # Draw the one picture that these flags can mean.
        columns = set(choices.names) & set(result.series)
        kinds = [name for name in kinds if name in ("series", "branch") or not columns][
            :1
        ] or kinds[:1]
    allowed = (".gif",) if kind == "animation" else (".png", ".pdf", ".svg")
    if path and path.suffix.lower() not in allowed:
        raise InputError(f"-o {path}: the name must end in {' or '.join(allowed)}")
    written = []
    with style.styled():
        for name in kinds:
            file = f"{name}.{'gif' if name == 'animation' else form}"
            target = path or files.unclaimed(result.folder / files.PLOTS / file, is_our_plot)
            if name == "animation":
                style.write(fields.animation(result, choices), target)
            else:
                style.save(_FIGURES[name](result, choices), target)
            written.append(target)
    return written
