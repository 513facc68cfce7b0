import marimo

app = marimo.App(app_title="Zeno")

with app.setup:
    import marimo as mo
    from exercise import Exercise, boxes, panels, sheet

    from sthybrid import load, plot, simulate


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 3. Zeno

    **Can infinitely many jumps fit into a finite time?**

    Each flight of a bouncing ball lasts $e$ times as long as the one before, so the flights sum as a
    geometric series. A simulator that follows every bounce never gets past that sum, and one that loses a
    bounce to rounding lets the ball fall through the floor. sthybrid extrapolates to the limit. The model
    must then say what comes next, since the equations do not: here the edge `settle` puts the ball to rest.
    """)
    return


@app.cell
def _():
    ball = load("bouncing-ball").replace(t_end=100)
    tanks = load("two-tanks").replace(t_end=100)
    return ball, tanks


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## Experiment

    Zeno behaviour needs no impacts. Two tanks leak at 0.5 each, and one hose moves to whichever runs empty.
    It outpaces either leak but not both. No tank ever goes below zero, so the controller seems to work, but
    only because time stops. On a log scale, a geometric series is a straight line.
    """)
    return


@app.cell
def _():
    knobs = mo.ui.dictionary(
        {
            "e": mo.ui.slider(0.3, 0.9, 0.05, 0.7, label="e", show_value=True, debounce=True),
            "inflow": mo.ui.slider(0.55, 0.95, 0.05, 0.75, label="inflow", show_value=True, debounce=True),
        }
    )
    knobs.vstack()
    return (knobs,)


@app.cell
def _(ball, knobs, tanks):
    result = simulate(ball, parameters={"e": knobs.value["e"]})
    _drained = simulate(tanks, parameters={"inflow": knobs.value["inflow"]})
    _figure, _axes = panels(2, 2)
    for _row, _run, _names in zip(_axes, (result, _drained), (["h"], ["x1", "x2"]), strict=True):
        plot.flows(_run.arc.restrict(t=(0, 1.1 * _run.zeno_time)), *_names, ax=_row[0])
        _row[1].semilogy(_run.arc.flow_lengths[:25], "o")
        _row[1].set(xlabel="j", ylabel="length of flow j", title=f"Zeno time {_run.zeno_time:.6f}")
    _figure
    return


@app.cell
def _(ball, tanks):
    _lengths = simulate(tanks, parameters={"inflow": 0.8}).arc.flow_lengths
    exercises = [
        Exercise(
            "With g = 10, e = 0.5 and a drop from h = 5, what is the Zeno time?",
            simulate(ball, parameters={"e": 0.5, "g": 10}, state={"h": 5}).zeno_time,
            "The fall takes 1, and the flights 1, 1/2, 1/4, ...",
        ),
        Exercise(
            "With the inflow 0.8 and 1 in each tank, what is the Zeno time?",
            simulate(tanks, parameters={"inflow": 0.8}).zeno_time,
            "Follow the total amount of water.",
        ),
        Exercise(
            "By what factor does each late flow of those tanks shrink?",
            _lengths[5] / _lengths[4],
            "A tank fills at 0.3 for one flow, then drains at 0.5.",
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
