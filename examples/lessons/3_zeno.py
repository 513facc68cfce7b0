import marimo

app = marimo.App(app_title="3. Zeno")

with app.setup:
    import marimo as mo
    import numpy as np

    import sthybrid
    from sthybrid.teaching import lesson
    from sthybrid.teaching.homework import Exercise, Task

    def run_of(name, state=None, **parameters):
        return sthybrid.simulate(sthybrid.load(name), parameters=parameters, state=state or {}, t_end=100)


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 3. Zeno

    **Can infinitely many jumps fit into a finite time?**

    A ball flows by $\dot h = v$, $\dot v = -g$, and jumps by $v^+ = -e\,v$ at the floor. Each flight lasts
    $e$ times as long as the one before, so the flights sum as a geometric series. Their sum is the *Zeno
    time*. A simulator that follows every bounce never gets past it, and one that loses a bounce to rounding
    lets the ball fall through the floor. sthybrid extrapolates to the limit.

    Zeno behaviour needs no impacts. Two tanks hold $x_1$ and $x_2$, and each leaks at the rate 0.5. One hose
    with the inflow $w$ fills one of them, and moves to the other when that runs empty:

    $$
    \dot x_1 = w - 0.5, \quad \dot x_2 = -0.5 \qquad \text{until } x_2 = 0,
    $$

    $$
    \dot x_1 = -0.5, \quad \dot x_2 = w - 0.5 \qquad \text{until } x_1 = 0.
    $$
    """)
    return


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## Experiment

    The hose outpaces either leak but not both. No tank ever goes below zero, so the controller seems to work,
    but only because time stops. On a log scale, a geometric series is a straight line.
    """)
    return


@app.cell
def _():
    knobs = lesson.sliders(e=("e", 0.3, 0.9, 0.05, 0.7), inflow=("inflow w", 0.55, 0.95, 0.05, 0.75))
    knobs
    return (knobs,)


@app.cell
def _(knobs, task):
    with lesson.computing(knobs, after=task):
        result = run_of("bouncing-ball", e=knobs.value["e"])
        _tanks = run_of("two-tanks", inflow=knobs.value["inflow"])
        picture, _axes = lesson.panels(2, 2)
        for _row, _run, _names in zip(_axes, (result, _tanks), (["h"], ["x1", "x2"]), strict=True):
            sthybrid.plot.flows(_run.arc.restrict(t=(0, 1.1 * _run.zeno_time)), *_names, ax=_row[0])
            _row[1].semilogy(_run.arc.flow_lengths[:25], "o")
            _row[1].set(xlabel="j", ylabel="length of flow j", title=f"Zeno time {_run.zeno_time:.4f}")
    picture
    return picture, result


@app.cell(hide_code=True)
def homework():
    exercises = [
        Exercise(
            "With g = 10, e = 0.5 and a drop from h = 5, what is the Zeno time?",
            lambda: run_of("bouncing-ball", {"h": 5}, e=0.5, g=10).zeno_time,
            "The fall takes 1, and the flights 1, 1/2, 1/4, ...",
            unit="s",
        ),
        Exercise(
            "With w = 0.8 and 1 in each tank, what is the Zeno time?",
            lambda: run_of("two-tanks", inflow=0.8).zeno_time,
            "Follow the total amount of water.",
            unit="s",
        ),
        Exercise(
            "By what factor does each late flow of those tanks shrink?",
            lambda: np.divide(*run_of("two-tanks", inflow=0.8).arc.flow_lengths[[5, 4]]),
            "A tank fills at 0.3 for one flow, then drains at 0.5.",
        ),
    ]
    task = Task(
        "The equations do not say what follows the Zeno time, so this run ends there. An edge with "
        "`zeno = true` in place of a guard fires at that time. Add one, and a mode in which the ball rests.",
        """
        kind = "automaton"

        [state]
        h = 4
        v = 0

        [modes.air]
        flow = { h = "v", v = "-10" }

        [[edges]]
        from = "air"
        to = "air"
        guard = "h <= 0 and v < 0"
        reset = { v = "-0.5*v" }

        [run]
        t_end = 5
        """,
        {
            "The bounces must accumulate as they did.": lambda run: abs(run.zeno_time - 3 * 0.8**0.5) < 1e-6,
            "The ball must end at rest on the floor.": lambda run: (
                abs(run.state["h"]) + abs(run.state["v"]) < 1e-6
            ),
        },
        "The line `[modes.rest]` alone is a mode in which nothing moves.",
        fixed="state.h state.v modes.air.flow",
    )
    return exercises, task


@app.cell(hide_code=True)
def _(exercises, task):
    sheet = lesson.sheet(__file__, exercises, task)
    sheet
    return (sheet,)


if __name__ == "__main__":
    app.run()
