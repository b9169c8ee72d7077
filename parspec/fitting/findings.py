"""What a fit has found: standard errors, correlations, and the reasons to doubt them."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import chdtrc

from parspec.arrays import Array
from parspec.fitting.measurements import Measurements
from parspec.fitting.search import Optimum

#: Residuals that the stated errors would give less often than this show that they are too small.
_UNLIKELY = 1e-3
#: Beyond this correlation, either parameter is known 20 times as well once the other is fixed.
_TIED = 0.9987
#: With this correlation of successive residuals, the true errors are about twice those reported.
_RUNS = 0.6
#: A bias matters beyond this part of the standard error, and the second of the value.
_BIASED, _SLIGHT = 0.5, 1e-3
#: Fewer residuals may follow one another by chance.
_FEWEST = 20


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _doubts(
    names: Sequence[str], starts: Array, found: Optimum, errors: Array, correlations: Array
) -> Iterator[str]:
    linear, advice = found.linear, "Leave one out of --find, or add other observations"
    for k, name in enumerate(names):
        falls = starts[k] > 0 and found.values[k] < starts[k] / 100
        falling = ". It falls towards 0: if it may be negative, start it at 0" * bool(falls)
        if not linear.is_felt[k]:
            yield (
                f"the data cannot tell {name}: near {found.values[k]:.6g} the observations do not "
                f"depend on it{falling or '. Leave it out of --find, or start it elsewhere'}"
            )
        elif starts[k] > 0 and errors[k] > found.values[k]:
            yield f"the data hardly tell {name}: its standard error exceeds its value{falling}"
    if tied := [
        name for name, own in zip(names, linear.is_free & linear.is_felt, strict=True) if own
    ]:
        yield (
            f"the data cannot tell {_listed(tied)} apart: other values of them fit as well, so "
            f"they have no standard errors. {advice}"
        )
    for j, k in combinations(range(len(names)), 2):
        if abs(correlations[j, k]) > _TIED:
            yield (
                f"the data can hardly tell {names[j]} and {names[k]} apart: their correlation is "
                f"{correlations[j, k]:.5f}. {advice}"
            )
    shifts = np.abs(found.bias * found.units)
    for k in np.flatnonzero(shifts > np.fmax(errors * _BIASED, _SLIGHT * np.abs(found.values))):
        yield (
            f"the error of the time steps moves {names[k]} by about {shifts[k]:.2g}. Take shorter "
            'ones, or step = "auto", whose error a fit takes out'
        )
    if found.left is not None:
        k = int(np.abs(found.left).argmax())
        yield (
            "the fit has not converged: the values are the best that it has found, and "
            f"{names[k]} is still {'rising' if found.left[k] > 0 else 'falling'}. Start it "
            "elsewhere, or see whether the case can be solved beyond there"
        )


def findings(
    names: Sequence[str], starts: Array, found: Optimum, data: Measurements
) -> dict[str, Any]:
    """As JSON: the entries of the summary, the model's values, notes and warnings."""
    misfit, warnings, notes = data.values - found.predicted, list(data.warnings), []
    residuals, freedom = misfit / data.errors, len(misfit) - found.linear.rank
    squares, covariance = float(residuals @ residuals), found.linear.covariance()
    variance = squares / freedom if freedom else np.nan
    if data.has_errors and not (freedom and chdtrc(freedom, squares) < _UNLIKELY):
        variance = 1.0
    elif data.has_errors:
        warnings.append(
            f"the residuals are {variance**0.5:.3g} times the stated errors, so the model does not "
            "match the data. The standard errors are raised by that factor"
        )
    elif not freedom:
        notes.append("no value is left over to tell the scatter: for standard errors, give error")
    spreads = np.sqrt(covariance.diagonal())
    errors, correlations = (
        found.units * spreads * variance**0.5,
        covariance / np.outer(spreads, spreads),
    )
    following = residuals[1:] @ (residuals[:-1] * (data.owners[1:] == data.owners[:-1]))
    if not data.is_steady and len(residuals) >= _FEWEST and following > _RUNS * squares:
        notes.append(
            f"successive residuals have a correlation of {following / squares:.2f}. The standard "
            "errors take them as independent, and so are too small"
        )
    values = zip(names, found.values.tolist(), errors.tolist(), strict=True)
    entries = {
        "fit": {name: {"value": value, "error": error} for name, value, error in values},
        "correlations": {
            name: dict(zip(names, row, strict=True))
            for name, row in zip(names, correlations.tolist(), strict=True)
        },
        "rmse": float(np.sqrt(np.mean(misfit**2))),
        "converged": found.left is None,
    }
    warnings += _doubts(names, starts, found, errors, correlations)
    return {
        "entries": entries,
        "model": found.predicted.tolist(),
        "notes": notes,
        "warnings": warnings,
    }


def table(entries: dict[str, Any]) -> Iterator[str]:
    """For the log."""
    width = max(len("parameter"), *map(len, entries["fit"]))
    yield f"{'parameter':{width}}{'value':>15}{'standard error':>17}   correlations"
    for name, own in entries["fit"].items():
        error = f"{own['error']:.3g}" if np.isfinite(own["error"]) else "none"
        row = "".join(f"{r:8.3f}" for r in entries["correlations"][name].values())
        yield f"{name:{width}}{own['value']:15.6g}{error:>17} {row.replace('nan', '  -')}"
