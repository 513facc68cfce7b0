import marimo

app = marimo.App(app_title="Flows, jumps and hybrid time")

with app.setup:
    import marimo as mo
    from exercise import Exercise, boxes, panels, sheet

    from sthybrid import load, plot, simulate


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 1. Flows, jumps and hybrid time

    **A ball hits the floor at time $t$. What is its velocity at that time?**

    It has two: one going down and one going up. So a solution of a hybrid system is not a function of $t$
    alone. It is a *hybrid arc* $x(t, j)$, where $j$ counts the jumps so far. The ball *flows* by
    $\dot h = v$, $\dot v = -g$ while $h \ge 0$, and *jumps* by $v^+ = -e v$ when $h \le 0$ and $v < 0$.
    """)
    return


@app.cell
def _():
    ball = load("bouncing-ball").replace(t_end=3)
    ball
    return (ball,)


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## Experiment

    Change the share $e$ of the speed that a bounce keeps. The *hybrid time domain* is the set of pairs
    $(t, j)$ at which the arc is defined: a staircase with one step for each flow.
    """)
    return


@app.cell
def _():
    knobs = mo.ui.dictionary(
        {
            "e": mo.ui.slider(0.5, 1.0, 0.05, 0.8, label="e", show_value=True, debounce=True),
            "h": mo.ui.slider(1.0, 4.0, 0.5, 2.0, label="starting height", show_value=True, debounce=True),
        }
    )
    knobs.vstack()
    return (knobs,)


@app.cell
def _(ball, knobs):
    result = simulate(ball, parameters={"e": knobs.value["e"]}, state={"h": knobs.value["h"]})
    _figure, _axes = panels(2, 2)
    plot.flows(result, "h", ax=_axes[0, 0])
    plot.flows(result, "v", ax=_axes[1, 0])
    plot.phase(result, "h", "v", ax=_axes[0, 1])
    plot.domain(result, ax=_axes[1, 1])
    _figure
    return (result,)


@app.cell
def _(result):
    _t = result.jump_times[0]
    mo.md(f"At t = {_t:.4f}, v(t, 0) = {result.arc(_t, 0)[1]:.3f} and v(t, 1) = {result.arc(_t, 1)[1]:.3f}.")
    return


@app.cell
def _(ball):
    _arc = simulate(ball, parameters={"e": 0.5, "g": 10}, state={"h": 5}, t_end=2.6).arc
    exercises = [
        Exercise(
            "With g = 10, e = 0.5 and a drop from h = 5, when is the first jump?",
            _arc.jump_times[0],
            "Solve 5 - g t²/2 = 0.",
        ),
        Exercise("What is v(t, 1) at that time?", _arc.after[0, 1], "Take v(t, 0) and apply the reset."),
        Exercise(
            "For which j does (2.2, j) lie in the domain?",
            _arc.restrict(t=(2.2, 2.2)).j0,
            "Each flight lasts 2v/g.",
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
