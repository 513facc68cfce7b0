"""A gradient through 831 impacts is right, takes the quick compiler, and needs about the plain run's steps.

examples/benchmarks/gradients.py measures its time.
"""

import jax

import sthybrid
from sthybrid.compiler.kernels import noting_compilers

model = sthybrid.load("impact-pendulum").replace(t_end=1000, keep="summary")
model = model.replace(max_steps=3 * sthybrid.simulate(model).steps // 2)
run = lambda x: sthybrid.simulate(model, state={"x": x}).state["x"]
with jax.enable_x64(True), noting_compilers() as compilers:
    slope = float(jax.grad(run)(1.0))
    assert compilers()["compiler"] == "llvm"
assert abs(slope / ((run(1 + 1e-7) - run(1 - 1e-7)) / 2e-7) - 1) < 1e-3
