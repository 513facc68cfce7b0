import marimo

app = marimo.App(app_title="2. Why event detection is hard")

with app.setup:
    import marimo as mo
    import numpy as np

    import sthybrid
    from sthybrid.teaching import lesson
    from sthybrid.teaching.homework import Exercise, Task

    def events(omega, level):
        import jax.numpy as jnp

        edge = sthybrid.Edge("on", "on", crossing=lambda x, t, p: jnp.sin(p[0] * x) - p[1])
        clock = sthybrid.Automaton(
            state=0.0, parameters=[omega, level], modes={"on": sthybrid.Mode(lambda x: 1.0)}, edges=[edge]
        )
        return sthybrid.simulate(clock, t_end=10)


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 2. Why event detection is hard

    **An ODE solver is accurate to ten digits. Can it still miss a jump?**

    Most solvers look for an event by comparing the sign of a function at the two ends of each step. If the
    function crosses zero twice within one step, the signs agree and both events are lost. The solver picks
    its steps to suit the flow, so an easy flow is the worst case. Take a clock,

    $$
    \dot x = 1, \quad x(0) = 0, \qquad \text{with an event whenever } \sin(\omega x) - \text{level} = 0.
    $$
    """)
    return


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## Experiment

    SciPy's `solve_ivp` tests signs at the ends of its steps. sthybrid fits a polynomial to the function over
    each step, and shortens the step until no root can hide. Limit SciPy's step and see what it takes to find
    them all.
    """)
    return


@app.cell
def _():
    knobs = lesson.sliders(
        omega=("ω", 1, 20, 1, 5),
        level=("level", 0.0, 0.99, 0.01, 0.9),
        step=("SciPy's max_step", 0.01, 2.0, 0.01, 1.0),
    )
    knobs
    return (knobs,)


@app.cell
def _(knobs, task):
    with lesson.computing(knobs, after=task):
        from scipy.integrate import solve_ivp

        _omega, _level, _step = (knobs.value[name] for name in ("omega", "level", "step"))
        result = events(_omega, _level)
        _guard = lambda t, x: np.sin(_omega * x[0]) - _level
        _scipy = solve_ivp(lambda t, x: [1.0], (0, 10), [0.0], events=_guard, rtol=1e-10, max_step=_step)
        _ours, _found, _t = result.jump_times, _scipy.t_events[0], np.linspace(0, 10, 3000)
        picture, _ax = lesson.panels(1)
        _ax.plot(_t, _guard(_t, [_t]), color="0.6")
        _ax.plot(_scipy.t, _guard(_scipy.t, _scipy.y), "k.", label="ends of SciPy's steps")
        _ax.plot(_ours, 0 * _ours, "o", mfc="none", label=f"sthybrid: {len(_ours)} events")
        _ax.plot(_found, 0 * _found, "x", label=f"SciPy: {len(_found)} events")
        _ax.set(xlabel="t", ylabel="sin(ωx) − level")
        picture.legend(loc="outside upper center", ncols=3)
    picture
    return picture, result


@app.cell(hide_code=True)
def homework():
    exercises = [
        Exercise(
            "With ω = 5 and the level 0.99, how many events are there by t = 10?",
            lambda: events(5, 0.99).j,
            "Two at each peak.",
            unit="events",
        ),
        Exercise(
            "What is the longest step with which a sign test is sure to find them all?",
            lambda: np.diff(events(5, 0.99).jump_times).min(),
            "How long does the sine stay above the level? You may use acos.",
            unit="s",
        ),
    ]
    task = Task(
        "An edge with `crossing` fires where that formula changes sign, and `direction` may be `up` or "
        "`down`. Make n count the peaks of sin(20x) above 0.999, each peak once.",
        """
        kind = "automaton"

        [state]
        x = 0
        n = 0

        [modes.on]
        flow = { x = "1" }

        [[edges]]
        from = "on"
        to = "on"
        crossing = "sin(x) - 0.5"
        reset = { n = "n + 1" }

        [run]
        t_end = 10
        """,
        {
            "Each jump must add 1 to n.": lambda run: run.state["n"] == run.j,
            "Each jump must lie on a peak of sin(20x), at 0.999 or above.": lambda run: np.all(
                np.sin(20 * run.jump_times) > 0.999 - 1e-9
            ),
            "Each peak must have exactly one jump.": lambda run: np.array_equal(
                np.floor(20 * run.jump_times / (2 * np.pi)), np.arange(32)
            ),
        },
        "Each peak crosses the level twice.",
        fixed="state.x state.n modes.on.flow run.t_end",
    )
    return exercises, task


@app.cell(hide_code=True)
def _(exercises, task):
    sheet = lesson.sheet(__file__, exercises, task)
    sheet
    return (sheet,)


if __name__ == "__main__":
    app.run()
