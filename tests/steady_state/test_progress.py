from support import example

from parspec.parallel import progress


def test_a_long_search_tells_where_it_is(solve, monkeypatch):
    def log():
        return (
            solve(
                example("cavity"),
                {"domain.degree": 12, "solver.preconditioner": "tensor"},
                "steady",
            ).folder
            / "run.log"
        ).read_text()

    assert "of a linear solve" not in log()
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    assert "of a linear solve" in (text := log()) and "residual" in text
