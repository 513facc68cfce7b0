import marimo

app = marimo.App(app_title="Periodic, event-triggered and self-triggered sampling")

with app.setup:
    import marimo as mo
    import numpy as np
    from exercise import Exercise, boxes, panels, sheet

    from sthybrid import load, simulate


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 5. Periodic, event-triggered and self-triggered sampling

    **How rarely can a controller look, and still promise something?**

    We follow the minimiser of a moving objective. At each sample we compute a velocity, and hold it until the
    next. The aim is $V = \tfrac12 |\nabla f|^2 \le \varepsilon$.

    | rule | when it samples | what it needs | what it promises |
    | --- | --- | --- | --- |
    | periodic | every $h$ | a clock | nothing |
    | event-triggered | when $V$ reaches $\varepsilon$ | to watch $V$ all the time | $V \le \varepsilon$ |
    | self-triggered | when a *bound* on $V$ would | bounds on derivatives | $V \le \varepsilon$, in advance |
    """)
    return


@app.cell
def _():
    problem = load("paper")
    return (problem,)


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## Experiment

    Find the longest period that keeps $V$ under $\varepsilon$. It takes fewer samples than the self-triggered
    rule, but you could only find it by trying. Then go on to 0.5.
    """)
    return


@app.cell
def _():
    knobs = mo.ui.dictionary(
        {
            "period": mo.ui.slider(0.05, 0.5, 0.025, 0.25, label="period h", show_value=True, debounce=True),
            "power": mo.ui.slider(-4, -1, 0.5, -2, label="log₁₀ ε", show_value=True, debounce=True),
        }
    )
    knobs.vstack()
    return (knobs,)


@app.cell
def _(knobs, problem):
    _tuned = problem.replace(epsilon=10 ** knobs.value["power"], period=knobs.value["period"])
    _figure, _axes = panels(1, 3)
    for _ax, _trigger in zip(_axes, ("periodic", "event", "third-order"), strict=True):
        result = simulate(_tuned, trigger=_trigger)
        _t = np.linspace(0, result.t, 1500)
        _ax.semilogy(_t, result.curves(_t).V, label="V")
        _ax.semilogy(result.sample_times, result.table.V, "k.", label="samples")
        _ax.axhline(_tuned.settings["epsilon"], color="0.4", linestyle="--", label="ε")
        _ax.set(title=f"{_trigger}: {result.samples} samples", xlim=(0, 7), ylim=(1e-8, 10), ylabel="V")
    _axes[-1].set_xlabel("t")
    _axes[0].legend(ncols=3, loc="upper right")
    _figure
    return


@app.cell
def _(problem):
    _count = lambda **settings: simulate(problem, **settings).samples
    exercises = [
        Exercise(
            "How many samples does the period 0.25 take on [0, 7)?",
            _count(trigger="periodic", period=0.25),
            "Count the one at t = 0.",
        ),
        Exercise(
            "By what factor do the self-triggered samples grow from ε = 0.01 to 0.0001?",
            _count(epsilon=1e-4) / _count(epsilon=1e-2),
            "Read both counts off the plot.",
        ),
        Exercise(
            "With ε = 0.01, how many self-triggered samples are there to each event-triggered one?",
            _count() / _count(trigger="event"),
            "This is the price of not watching V.",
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
