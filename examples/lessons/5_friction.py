import marimo

app = marimo.App(app_title="5. Friction and sliding")

with app.setup:
    import marimo as mo
    import numpy as np

    import sthybrid
    from sthybrid.teaching import lesson
    from sthybrid.teaching.homework import Exercise, Task, reads

    def block(mu, x):
        import jax.numpy as jnp

        flow = lambda s, t, p: {"x": s["v"], "v": -s["x"] - p * jnp.sign(s["v"])}
        model = sthybrid.Automaton(state={"x": x, "v": 0}, parameters=mu, modes={"on": sthybrid.Mode(flow)})
        return sthybrid.simulate(model, t_end=20)


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 5. Friction and sliding

    **What is the friction on a block that does not move?**

    A block on a spring, at position $x$ with velocity $v$, rubs on a table with a force of size $\mu$:

    $$
    \dot x = v, \qquad \dot v = -x - \mu \operatorname{sign}(v).
    $$

    While it moves, the equation is plain. At $v = 0$, look at the two sides: just above, $\dot v = -x - \mu$,
    and just below, $\dot v = -x + \mu$. If $|x| > \mu$ both point the same way, and the block passes through
    $v = 0$. If $|x| < \mu$ both point *at* $v = 0$, and the state can leave on neither side.

    It then *slides* along the surface $v = 0$. Filippov's rule gives its motion: take the blend
    $\lambda f_+ + (1 - \lambda) f_-$ of the flows above and below, with the $\lambda$ in $[0, 1]$ that keeps
    it on the surface. Here that means that the block sticks, with just enough friction to balance the spring.
    """)
    return


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## Experiment

    The block starts from rest. Each half swing is a half circle in the plane, about $x = \pm\mu$. The grey
    band marks sliding. Unlike a damper, friction stops the block in a finite time, and seldom at $x = 0$.
    """)
    return


@app.cell
def _():
    knobs = lesson.sliders(mu=("friction μ", 0.05, 0.8, 0.05, 0.3), x=("start x(0)", 0.2, 3.0, 0.1, 2.0))
    knobs
    return (knobs,)


@app.cell
def _(knobs, task):
    with lesson.computing(knobs, after=task):
        result = block(knobs.value["mu"], knobs.value["x"])
        picture, _axes = lesson.panels(2)
        sthybrid.plot.flows(result, "x", "v", ax=_axes[0])
        sthybrid.plot.phase(result.arc, "x", "v", ax=_axes[1])
        _axes[1].plot([-knobs.value["mu"], knobs.value["mu"]], [0, 0], color="0.5", linewidth=5, alpha=0.5)
        _axes[1].set_aspect("equal", "datalim")
    picture
    return picture, result


@app.cell(hide_code=True)
def homework():
    exercises = [
        Exercise(
            "With μ = 0.3 and x(0) = 2, where is the block after its first half swing?",
            lambda: block(0.3, 2).arc(np.pi)[0],
            "While v < 0 it swings about x = μ.",
            unit="m",
        ),
        Exercise(
            "When does it stick for good?",
            lambda: block(0.3, 2).sliding[0, 0],
            "Each half swing takes π. It sticks at the first turn with |x| < μ.",
            unit="s",
        ),
        Exercise(
            "What is Filippov's λ from then on?",
            lambda: (1 - block(0.3, 2).state["x"] / 0.3) / 2,
            "Solve λ(-x - μ) + (1 - λ)(-x + μ) = 0 at the final x.",
        ),
    ]
    task = Task(
        "Sliding can be put to use. The control u = -x cannot cancel the disturbance. Choose a u that does "
        "not read t and never exceeds 1 in size, and yet holds x at exactly 0 from t = 5 on.",
        """
        kind = "automaton"

        [state]
        x = 2

        [define]
        u = "-x"

        [modes.on]
        flow = { x = "0.8*sin(t) + u" }

        [run]
        t_end = 15
        """,
        {
            "The control must stay under `[define]`, as u.": lambda run: "u" in run.outputs.names,
            "The control must not read t.": lambda run: "t" not in reads(run, "u"),
            "The state must not jump.": lambda run: run.j == 0,
            "The control must never exceed 1 in size.": lambda run: (
                np.abs(run.outputs.select("u").to_numpy()[2]).max() <= 1
            ),
            "x must slide on 0, and not only come near it.": lambda run: len(run.sliding),
            "x must stay at exactly 0 from t = 5 on.": lambda run: (
                np.abs(run.arc(np.linspace(5, 15, 999))).max() < 1e-9
            ),
        },
        "Push towards 0 as hard as you may, from both sides.",
        fixed="state modes.on.flow run.t_end",
    )
    return exercises, task


@app.cell(hide_code=True)
def _(exercises, task):
    sheet = lesson.sheet(__file__, exercises, task)
    sheet
    return (sheet,)


if __name__ == "__main__":
    app.run()
