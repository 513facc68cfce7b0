import marimo

app = marimo.App(app_title="8. Design a trigger")

with app.setup:
    import marimo as mo

    import sthybrid
    from sthybrid.teaching import lesson
    from sthybrid.teaching.homework import Exercise, Task

    LOOP = sthybrid.SampledLoop(
        plant=lambda x, u, t, p: u - p["d"],
        control=lambda x: -x,
        when=lambda x, t, p: abs(sthybrid.held() - x) > p["sigma"] * abs(x) + p["floor"],
        claims={"V falls": lambda x: sthybrid.der(lambda x: x**2) <= 0},
        state=1.0,
        parameters={"sigma": 0.25, "d": 0.0, "floor": 0.0},
        t_end=6,
    )


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 8. Design a trigger

    **When must a controller look again?**

    The plant is $\dot x = u - d$, where $d$ is a disturbance. The ideal controller is $u = -x$. A real one
    measures $x_k$ at the time $t_k$, and holds $u = -x_k$ until the next sample. Call the error of that
    measurement $e = x_k - x$. Without a disturbance, $V = x^2$ then obeys

    $$
    \dot V = -2 x^2 - 2 x e.
    $$

    So $V$ falls as long as $|e| < |x|$. That suggests Tabuada's rule: choose $\sigma < 1$, and take a sample
    whenever $|e|$ reaches $\sigma |x|$. The rule is the guard of a hybrid automaton, and a sample is a jump.
    """)
    return


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## Experiment

    Raise $\sigma$, and watch the steps grow. Then switch on the disturbance. It now drives $x$ through 0,
    where the rule allows no error at all. What happens to the steps as $x$ comes near 0?
    """)
    return


@app.cell
def _():
    knobs = lesson.sliders(sigma=("σ", 0.05, 1, 0.05, 0.25), d=("disturbance d", 0, 0.5, 0.05, 0))
    knobs
    return (knobs,)


@app.cell
def _(knobs, task):
    with lesson.computing(knobs, after=task):
        result = sthybrid.simulate(LOOP, parameters=knobs.value)
        picture, _axes = lesson.panels(1, 4, sharex=True)
        picture.set_figheight(8)
        sthybrid.plot.loop(result, axes=_axes)
        picture.suptitle(f"{result.samples} samples; the status is {result.status} at t = {result.t:.4g}")
    picture
    return picture, result


@app.cell(hide_code=True)
def homework():
    exercises = [
        Exercise(
            "With σ = 0.25 and no disturbance, how long is each step?",
            lambda: sthybrid.simulate(LOOP).steps.mean,
            "After a sample, x = x_k (1 - τ). Solve |e| = σ |x| for τ.",
            unit="s",
        ),
        Exercise(
            "With no disturbance, what is the longest fixed period for which V never rises?",
            lambda: sthybrid.simulate(LOOP, period=2).violated_at,
            "V rises again once x has passed through 0.",
            unit="s",
        ),
        Exercise(
            "Let d = 0.5, and sample whenever |e| reaches 0.1 instead. How long is the first step?",
            lambda: sthybrid.simulate(LOOP, parameters={"sigma": 0, "floor": 0.1, "d": 0.5}).sample_times[1],
            "At first x' = -1.5.",
            unit="s",
        ),
    ]
    task = Task(
        "The disturbance makes this loop Zeno. Change the rule `when`, so that the run reaches its end with "
        "at most 40 samples, and keeps |x| ≤ 0.3 from t = 4 on.",
        """
        kind = "loop"

        [state]
        x = 1

        [plant]
        x = "u - 0.3*sin(t)"

        [control]
        u = "-x"

        [sampling]
        when = "abs(held(x) - x) > 0.2*abs(x)"

        [claims]
        settles = "t < 4 or abs(x) <= 0.3"

        [run]
        t_end = 10
        """,
        {
            "The rule must be a condition, given as `when`.": lambda run: run.model.rule == "when",
            "The run must take at most 40 samples.": lambda run: run.samples <= 40,
            "|x| must stay within 0.3 from t = 4 on.": lambda run: (
                abs(run.arc([4 + k / 100 for k in range(601)])).max() <= 0.3
            ),
        },
        "Near x = 0 the rule must still allow some error.",
        fixed="state plant control run.t_end",
    )
    return exercises, task


@app.cell(hide_code=True)
def _(exercises, task):
    sheet = lesson.sheet(__file__, exercises, task)
    sheet
    return (sheet,)


if __name__ == "__main__":
    app.run()
