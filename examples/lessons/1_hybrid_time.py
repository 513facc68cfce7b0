import marimo

app = marimo.App(app_title="1. Flows, jumps and hybrid time")

with app.setup:
    import marimo as mo
    import numpy as np

    import sthybrid
    from sthybrid.teaching import lesson
    from sthybrid.teaching.homework import Exercise, Task


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 1. Flows, jumps and hybrid time

    **A ball hits the floor at time $t$. What is its velocity at that time?**

    It has two: one going down and one going up. The ball, at height $h$ with velocity $v$, obeys

    $$
    \dot h = v, \quad \dot v = -g \qquad \text{while } h \ge 0,
    $$

    $$
    v^+ = -e\,v \qquad \text{when } h \le 0 \text{ and } v < 0.
    $$

    The first line is its *flow*, and $h \ge 0$ is the *flow set*. The second is its *jump*: $v^+$ is the
    velocity just after it, and the condition is the *jump set*. So a solution is not a function of $t$ alone.
    It is a *hybrid arc* $x(t, j)$, where $j$ counts the jumps so far.
    """)
    return


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## Experiment

    Here $g = 9.81$. Change the share $e$ of the speed that a bounce keeps. The *hybrid time domain* is the
    set of pairs $(t, j)$ at which the arc is defined: a staircase with one step for each flow.
    """)
    return


@app.cell
def _():
    knobs = lesson.sliders(e=("e", 0.5, 1.0, 0.05, 0.8), h=("starting height", 1.0, 4.0, 0.5, 2.0))
    knobs
    return (knobs,)


@app.cell
def _(knobs, task):
    with lesson.computing(knobs, after=task):
        _changes = {"parameters": {"e": knobs.value["e"]}, "state": {"h": knobs.value["h"]}}
        result = sthybrid.simulate(sthybrid.load("bouncing-ball"), t_end=3, **_changes)
        picture, _axes = lesson.panels(2, 2)
        sthybrid.plot.flows(result, "h", ax=_axes[0, 0])
        sthybrid.plot.flows(result, "v", ax=_axes[1, 0])
        sthybrid.plot.phase(result, "h", "v", ax=_axes[0, 1])
        sthybrid.plot.domain(result, ax=_axes[1, 1])
        _t, _before, _after = result.jump_times[0], result.arc.before[0, 1], result.arc.after[0, 1]
        _remark = mo.md(f"At t = {_t:.4f}, v(t, 0) = {_before:.3f} and v(t, 1) = {_after:.3f}.")
    mo.vstack([picture, _remark])
    return picture, result


@app.cell(hide_code=True)
def homework():
    def _arc():
        _ball = sthybrid.load("bouncing-ball")
        return sthybrid.simulate(_ball, parameters={"e": 0.5, "g": 10}, state={"h": 5}, t_end=2.6).arc

    def _keeps_its_share(run):
        arc = sthybrid.simulate(run.model, parameters={"e": 0.8}).arc
        return np.allclose(arc.after[:, 1], -0.8 * arc.before[:, 1])

    exercises = [
        Exercise(
            "With g = 10, e = 0.5 and a drop from h = 5, when is the first jump?",
            lambda: _arc().jump_times[0],
            "Solve 5 - g t²/2 = 0.",
            unit="s",
        ),
        Exercise(
            "What is v(t, 1) at that time?",
            lambda: _arc().after[0, 1],
            "Take v(t, 0) and let it jump.",
            unit="m/s",
        ),
        Exercise(
            "For which j does (2.2, j) lie in the domain?",
            lambda: _arc().restrict(t=(2.2, 2.2)).j0,
            "Each flight lasts 2v/g.",
            unit="jumps",
        ),
    ]
    task = Task(
        "This ball is thrown upwards. An *edge* is one kind of jump: its `guard` is the jump set, and its "
        "`reset` the jump. Add an edge for a ceiling at h = 3, off which the ball bounces with the same e.",
        """
        kind = "automaton"

        [parameters]
        g = 10
        e = 0.5

        [state]
        h = 0
        v = 8

        [modes.air]
        flow = { h = "v", v = "-g" }

        [[edges]]
        from = "air"
        to = "air"
        guard = "h <= 0 and v < 0"
        reset = { v = "-e*v" }

        [run]
        t_end = 2.2
        """,
        {
            "The first jump must be at h = 3, and leave the ball with v = -1.": lambda run: np.allclose(
                run.arc.after[0], [3, -1]
            ),
            "The second jump must be on the floor.": lambda run: np.allclose(run.arc.after[1, 0], 0),
            "Each bounce must keep the share e of the speed, whatever e is.": _keeps_its_share,
        },
        "Copy the edge, and turn both comparisons of its guard around.",
        fixed="parameters.g parameters.e state.h state.v modes.air.flow",
    )
    return exercises, task


@app.cell(hide_code=True)
def _(exercises, task):
    sheet = lesson.sheet(__file__, exercises, task)
    sheet
    return (sheet,)


if __name__ == "__main__":
    app.run()
