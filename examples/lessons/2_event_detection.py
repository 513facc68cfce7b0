import marimo

app = marimo.App(app_title="Why event detection is hard")

with app.setup:
    import jax.numpy as jnp
    import marimo as mo
    import numpy as np
    from exercise import Exercise, boxes, panels, sheet
    from scipy.integrate import solve_ivp

    from sthybrid import Automaton, Edge, Mode, simulate


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 2. Why event detection is hard

    **An ODE solver is accurate to ten digits. Can it still miss a jump?**

    Most solvers look for an event by comparing the sign of a function at the two ends of each step. If the
    function crosses zero twice within one step, the signs agree and both events are lost. The solver picks
    its steps to suit the flow, not the guard, so an easy flow is the worst case.

    Take the clock $\dot x = 1$, and an event whenever $\sin(\omega x)$ crosses a level.
    """)
    return


@app.cell
def _():
    wave = Automaton(
        state=0.0,
        parameters={"omega": 5.0, "level": 0.9},
        modes={"on": Mode(flow=lambda x: 1.0)},
        edges=[Edge("on", "on", crossing=lambda x, t, p: jnp.sin(p["omega"] * x) - p["level"])],
        t_end=10,
    )
    return (wave,)


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## Experiment

    SciPy's `solve_ivp` tests signs at the ends of its steps. sthybrid fits a polynomial to the guard over
    each step, and shortens the step until no root can hide. Limit SciPy's step and see what it takes to find
    them all.
    """)
    return


@app.cell
def _():
    knobs = mo.ui.dictionary(
        {
            "omega": mo.ui.slider(1, 20, 1, 5, label="ω", show_value=True, debounce=True),
            "level": mo.ui.slider(0.0, 0.99, 0.01, 0.9, label="level", show_value=True, debounce=True),
            "step": mo.ui.slider(
                0.01, 2.0, 0.01, 1.0, label="SciPy's max_step", show_value=True, debounce=True
            ),
        }
    )
    knobs.vstack()
    return (knobs,)


@app.cell
def _(knobs, wave):
    _omega, _level = knobs.value["omega"], knobs.value["level"]
    result = simulate(wave, parameters={"omega": _omega, "level": _level})
    _guard = lambda t, x: np.sin(_omega * x[0]) - _level
    _scipy = solve_ivp(
        lambda t, x: [1.0], (0, 10), [0.0], events=_guard, rtol=1e-10, max_step=knobs.value["step"]
    )
    _found, _t = _scipy.t_events[0], np.linspace(0, 10, 3000)
    _figure, _ax = panels(1)
    _ax.plot(_t, _guard(_t, [_t]), color="0.6")
    _ax.plot(_scipy.t, _guard(_scipy.t, _scipy.y), "k.", label="ends of SciPy's steps")
    _ax.plot(result.jump_times, 0 * result.jump_times, "o", mfc="none", label=f"sthybrid: {result.j} events")
    _ax.plot(_found, 0 * _found, "x", label=f"SciPy: {len(_found)} events")
    _ax.set(xlabel="t", ylabel="sin(ωx) − level")
    _figure.legend(loc="outside upper center", ncols=3)
    _figure
    return


@app.cell
def _(wave):
    _times = simulate(wave, parameters={"omega": 5, "level": 0.99}).jump_times
    exercises = [
        Exercise(
            "With ω = 5 and the level 0.99, how many events are there by t = 10?",
            len(_times),
            "Two at each peak.",
        ),
        Exercise(
            "What is the longest step with which a sign test is sure to find them all?",
            np.diff(_times).min(),
            "How long does the sine stay above the level?",
        ),
    ]
    return (exercises,)


@app.cell(hide_code=True)
def _(exercises):
    replies = boxes(exercises)
    return (replies,)


@app.cell(hide_code=True)
def _(exercises, replies):
    sheet(exercises, replies)
    return


if __name__ == "__main__":
    app.run()
