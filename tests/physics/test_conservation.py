import numpy as np
import pytest
from support import any_ranks, convecting

WALLS = {
    "differing": {
        "xmin": {"T": 1, "C": {"gradient": 0.3}},
        "ymax": {"T": {"transfer": 2, "ambient": 0}, "C": 1},
    },
    "meeting": {
        "xmin": {"T": 1},
        "ymax": {"T": {"value": 0, "where": "x < 1"}, "C": {"flux": "x"}},
    },
    "alike": {"xmin": {"T": 1, "C": 0}, "xmax": {"T": 0, "C": 1}},
    "crosswise": {"xmin": {"T": 1}, "ymin": {"C": 0}, "ymax": {"C": 1}},
}


@any_ranks
@pytest.mark.parametrize("walls", WALLS)
@pytest.mark.parametrize(
    ("scheme", "uniform"), [("euler", False), ("bdf2", False), ("imex2", False), ("imex2", True)]
)
def test_the_amounts_change_by_the_wall_fluxes_and_sources(solve, scheme, uniform, walls):
    step, case = 0.002, convecting(scheme, 0.002, 0.01)
    changes = {
        "boundary": WALLS[walls],
        "solute.porosity": 0.4,
        "heat.source": 3,
        "heat.diffusivity": 1 if uniform else "1 + 0.2*T",
    }
    series = solve(case, changes).series
    for name, capacity, source in (("T", 1, 3), ("C", 0.4, 0)):
        rates = np.diff(series[f"mean_{name}"]) / step
        if scheme != "euler":
            rates[1:] += np.diff(rates) / 2
        influx = sum(
            series[f"flux_{name}_{a}{side}"] / length
            for a, length in (("x", 1.5), ("y", 1))
            for side in ("min", "max")
        )
        np.testing.assert_allclose(capacity * rates, influx[1:] + source, atol=1e-7)
