"""The map that the tests of data files write in each format, and how they read it."""

import numpy as np

from parspec.case.load import load_case

X, Y = np.arange(6) + 0.5, np.arange(4) + 0.5
MAP = 1 + X + 10 * Y[:, None]
CENTRES = {"x": X[None], "y": Y[:, None]}


def case_with(path, domain=None, **keys):
    return {
        "domain": {"x": [0, 6], "y": [0, 4], "degree": 4} | (domain or {}),
        "flow": {"inertia": 0},
        "fields": {"K": {"file": str(path), **keys}},
        "heat": {"diffusivity": 1, "source": "K"},
        "time": {"end": 1, "step": 1},
    }


def read(path, at=CENTRES, domain=None, **keys):
    """The values, and the warnings."""
    case = load_case(case_with(path, domain, **keys))
    return case.fields["K"].formula(at), case.notes


def assert_is_the_map(path, expected=MAP, **keys):
    values, notes = read(path, **keys)
    np.testing.assert_allclose(values, expected, rtol=1e-6)
    assert not notes
