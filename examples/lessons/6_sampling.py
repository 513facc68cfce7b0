import marimo

app = marimo.App(app_title="6. Periodic, event-triggered and self-triggered sampling")

with app.setup:
    import marimo as mo
    import numpy as np

    import sthybrid
    from sthybrid.teaching import lesson
    from sthybrid.teaching.homework import Exercise, Task

    def run_with(**settings):
        return sthybrid.simulate(sthybrid.load("paper"), keep="jumps", **settings)


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 6. Periodic, event-triggered and self-triggered sampling

    **How rarely can a controller look, and still promise something?**

    We follow the minimiser of a moving objective for $0 \le t \le 7$, starting from $x = 0$:

    $$
    f(x, t) = \tfrac12 (x - \cos \omega t)^2 + \cos^2(2 \omega t)\, e^{x^2/2}, \qquad \omega = \pi/5.
    $$

    Subscripts are derivatives. The aim is to keep $V = \tfrac12 f_x^2$ under a tolerance $\varepsilon$. At
    each sample we compute a velocity, with the rate $\alpha = 5$, and hold it until the next:

    $$
    \dot x = -\frac{\alpha f_x + f_{xt}}{f_{xx}} \quad \text{as it was at the last sample.}
    $$

    | rule | when it samples | what it needs | what it promises |
    | --- | --- | --- | --- |
    | periodic | every $h$ | a clock | nothing |
    | event-triggered | when $V$ reaches $\varepsilon$ | to watch $V$ all the time | $V \le \varepsilon$ |
    | self-triggered | when a *bound* on $V$ would | bounds on derivatives | $V \le \varepsilon$, in advance |
    """)
    return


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
    knobs = lesson.sliders(period=("period h", 0.05, 0.5, 0.025, 0.25), power=("log₁₀ ε", -4, -1, 0.5, -2))
    knobs
    return (knobs,)


@app.cell
def _(knobs, task):
    with lesson.computing(knobs, after=task):
        _epsilon, _period = 10 ** knobs.value["power"], knobs.value["period"]
        _rules = {"periodic": "periodic", "event-triggered": "event", "self-triggered": "third-order"}
        picture, _axes = lesson.panels(1, 3)
        for _ax, (_rule, _trigger) in zip(_axes, _rules.items(), strict=True):
            result = run_with(trigger=_trigger, epsilon=_epsilon, period=_period)
            _t = np.linspace(0, result.t, 1500)
            _ax.semilogy(_t, result.curves(_t).V, label="V")
            _ax.semilogy(result.sample_times, result.table.V, "k.", label="samples")
            _ax.axhline(_epsilon, color="0.4", linestyle="--", label="ε")
            _ax.set(title=f"{_rule}: {result.samples} samples", xlim=(0, 7), ylim=(1e-8, 10), ylabel="V")
        _axes[-1].set_xlabel("t")
        _axes[0].legend(ncols=3, loc="upper right")
    picture
    return picture, result


@app.cell(hide_code=True)
def homework():
    def _late(run):
        return run.curves(np.linspace(2, 10, 999))

    def _error(run):
        return run.arc(_late(run).t)[:, 0] - np.sin(2 * _late(run).t)

    exercises = [
        Exercise(
            "How many samples does the period 0.25 take on [0, 7)?",
            lambda: run_with(trigger="periodic", period=0.25).samples,
            "Count the one at t = 0.",
            unit="samples",
        ),
        Exercise(
            "By what factor do the self-triggered samples grow from ε = 0.01 to 0.0001?",
            lambda: run_with(epsilon=1e-4).samples / run_with().samples,
            "Read both counts off the plot, and write their quotient.",
        ),
        Exercise(
            "With ε = 0.01, how many self-triggered samples are there to each event-triggered one?",
            lambda: run_with().samples / run_with(trigger="event").samples,
            "This is the price of not watching V.",
        ),
    ]
    task = Task(
        "Shift the objective so that its minimiser is sin(2t). Then choose a period that keeps V under ε "
        "from t = 2 on, with at most 120 samples.",
        """
        kind = "tracking"
        objective = "(x - 1)^2/2"

        [state]
        x = 0

        [sampling]
        trigger = "periodic"
        period = 0.3
        alpha = 5
        epsilon = 1e-3

        [run]
        t_end = 10
        """,
        {
            "The minimiser must be sin(2t).": lambda run: np.allclose(
                _late(run).optimum[:, 0], np.sin(2 * _late(run).t)
            ),
            "The objective must keep its curvature of 1.": lambda run: np.allclose(
                _late(run).V, _error(run) ** 2 / 2, atol=1e-12, rtol=1e-3
            ),
            "V must stay under ε from t = 2 on.": lambda run: _late(run).V.max() <= 1e-3,
            "The run must take at most 120 samples.": lambda run: run.samples <= 120,
        },
        "The error grows in proportion to the period.",
        fixed="state sampling.trigger sampling.alpha sampling.epsilon run.t_end",
    )
    return exercises, task


@app.cell(hide_code=True)
def _(exercises, task):
    sheet = lesson.sheet(__file__, exercises, task)
    sheet
    return (sheet,)


if __name__ == "__main__":
    app.run()
