from support import example

from parspec.steady_state import search


def test_a_long_search_tells_where_it_is(solve, monkeypatch):
    def log():
        return (
            solve(example("cavity"), {"domain.degree": 8}, "steady").folder / "run.log"
        ).read_text()

    assert "of a linear solve" not in log()
    monkeypatch.setattr(search, "QUIET_SECONDS", 0)
    assert "of a linear solve" in log()
