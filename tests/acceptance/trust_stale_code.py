"""A result belongs to the model as it was when it ran, and a changed model is never run by old code."""

import jax
import jax.numpy as jnp
import numpy as np

import sthybrid

SETTINGS = dict(alpha=5, epsilon=1e-4, t_end=3, route="closed-form", bounds=dict(C_xxx=0, C_xxt=0, C_xtt=3))
wrong = []

runs = []
for w in (1.0, 0.5):
    runs.append(
        sthybrid.simulate(
            sthybrid.TrackingProblem(
                objective=lambda x, t: (x - jnp.sin(w * t)) ** 2 / 2, state=2.0, **SETTINGS
            )
        )
    )
wrong += ["a loop variable changed an earlier result"] * (sthybrid.certify(runs[0]).outcome != "proved")


def with_rule(offset):
    half_square = jax.custom_jvp(lambda u: u * u / 2)
    half_square.defjvp(lambda u, du: (half_square(u[0]), (u[0] - offset) * du[0]))
    return sthybrid.TrackingProblem(objective=lambda x, t: half_square(x - jnp.sin(t)), state=2.0, **SETTINGS)


sthybrid.simulate(with_rule(1.0))
wrong += ["a corrected custom_jvp was ignored"] * bool(
    abs(sthybrid.simulate(with_rule(0.0)).state - np.sin(3)) > 0.02
)

following = lambda A: sthybrid.TrackingProblem(
    objective=lambda x, t: jnp.sum((x - A * jnp.sin(t)) ** 2) / 2, state=[2.0, 2.0], **SETTINGS
)
A = np.array([1.0, 2.0])
sthybrid.simulate(following(A))
A *= 10
ideal = sthybrid.simulate(following(np.array([1.0, 2.0])), solver="tsit5").ideal(3.0)
wrong += ["an array changed in place reached another model"] * (
    not np.allclose(ideal, np.sin(3) * A / 10, atol=1e-3)
)

for k in (1.0, 2.0):
    flow = lambda x, k=k: jax.pure_callback(lambda x: -k * np.asarray(x), x, x, vmap_method="sequential")
    end = sthybrid.simulate(
        sthybrid.Automaton(state=1.0, modes={"m": sthybrid.Mode(lambda x: flow(x))}, t_end=1, rtol=1e-6)
    ).state
    wrong += ["a changed callback was ignored"] * bool(abs(end - np.exp(-k)) > 1e-4)
assert not wrong, wrong
