"""The two forms of the operator on the paper's 3D test, and iterations against the degree."""

from common import running, seconds_a_step

from parspec import examples

print("The paper's 3D test at degree 32, seconds a step (steps 2 to 4)")
seconds = {}
for choice in ("tensor", "ilu"):
    changes = [("domain.degree", 32), ("solver.preconditioner", choice)]
    with running(examples.document("paper-time"), dict(changes)) as (run, job):
        run.advance(1)
        seconds[choice] = seconds_a_step(run, 3)
        iterations = sum(own.iterations for own in job.model.counts.values())
        print(
            f"{choice:>8}{seconds[choice]:8.3f}   ({iterations} GMRES iterations in 4 steps)",
            flush=True,
        )
print(f"   ratio{seconds['ilu'] / seconds['tensor']:8.1f}")

print("\nGMRES iterations with tensor, to 1e-10, for 2D diffusion whose coefficient varies tenfold")
diffusion = {
    "domain": {"x": [0, 1], "y": [0, 1], "degree": 16},
    "heat": {"diffusivity": "5.5 + 4.5*sin(3*x)*cos(4*y)", "source": "exp(x*y)"},
    "boundary": {"xmin": {"T": 0}, "ymax": {"T": 0}},
    "time": {"end": 2, "step": 1, "scheme": "imex2"},
    "solver": {"preconditioner": "tensor"},
}
for degree in (16, 32, 64, 128):
    with running(diffusion, {"domain.degree": degree}) as (run, job):
        run.advance(1)
        print(f"  degree {degree:3}: {job.model.counts['heat'].iterations}")
