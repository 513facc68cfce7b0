import marimo

app = marimo.App(app_title="The method, and how wrong constants break it")

with app.setup:
    import marimo as mo
    from exercise import Exercise, boxes, panels, sheet

    from sthybrid import load, plot, simulate


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 6. The method, and how wrong constants break it

    **A theorem guarantees $V \le \psi_k$. Why check it?**

    The Newton flow $\dot x = -(\nabla_{xx} f)^{-1} (\alpha \nabla_x f + \nabla_{xt} f)$ gives
    $\dot V = -2 \alpha V$ exactly. Fazlyab, Nowzari, Pappas, Ribeiro and Preciado ("Self-Triggered
    Time-Varying Convex Optimization") hold that velocity between samples. From bounds on the third
    derivatives of $f$ they build polynomials $\phi_k \ge \dot V$ and $\psi_k \ge V$. They sample when
    $\phi_k = 0$, and once $V < \varepsilon$, when $\psi_k = \varepsilon$.

    The theorem is only as good as those bounds, and the paper's own hold only for $|x| \le 0.77$.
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

    Scale the three constants down, or start further out. A constant can be exceeded while the bound survives,
    because the bound has slack: that is a warning. When $V$ crosses $\psi_k$, it is a violation.
    """)
    return


@app.cell
def _():
    knobs = mo.ui.dictionary(
        {
            "scale": mo.ui.slider(
                0.05, 2.0, 0.05, 1.0, label="scale of the constants", show_value=True, debounce=True
            ),
            "x": mo.ui.slider(-2.5, 2.5, 0.25, 0.0, label="start x(0)", show_value=True, debounce=True),
        }
    )
    knobs.vstack()
    return (knobs,)


@app.cell
def _(knobs, problem):
    _bounds = {name: knobs.value["scale"] * problem.bounds[name] for name in ("C_xxx", "C_xxt", "C_xtt")}
    result = simulate(problem, state={"x": knobs.value["x"]}, bounds=_bounds)
    _whole, _axes = panels(1, 3)
    plot.tracking(result, axes=_axes)
    _detail, _axes = panels(2)
    plot.interval(result, axes=_axes)
    mo.vstack([_whole, result, _detail])
    return


@app.cell
def _(problem):
    _run = simulate(problem)
    exercises = [
        Exercise(
            "Here f = (x - cos ωt)²/2 + cos²(2ωt) exp(x²/2). What is V at x = 0, t = 0?",
            _run.table.V[0],
            "V is half the square of the derivative in x.",
        ),
        Exercise(
            "With α = 5, what is the first velocity?",
            _run.table.v[0, 0],
            "The second derivative is 2, and the mixed one is 0.",
        ),
        Exercise(
            "From x(0) = 2 with the paper's constants, on how many intervals does the bound fail?",
            len(simulate(problem, state={"x": 2}).violated_intervals),
            "Move the slider and read the verdict.",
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
