import marimo

app = marimo.App(app_title="7. The method, and how wrong constants break it")

with app.setup:
    import marimo as mo

    import sthybrid
    from sthybrid.teaching import lesson
    from sthybrid.teaching.homework import Exercise, Task


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 7. The method, and how wrong constants break it

    **A theorem guarantees $V \le \psi_k$. Why check it?**

    The objective, the measure $V = \tfrac12 f_x^2$ and the tolerance $\varepsilon = 0.01$ are those of lesson
    6:

    $$
    f(x, t) = \tfrac12 (x - \cos \omega t)^2 + \cos^2(2 \omega t)\, e^{x^2/2}, \qquad \omega = \pi/5.
    $$

    The *Newton flow* $\dot x = -(\alpha f_x + f_{xt})/f_{xx}$ gives $\dot V = -2 \alpha V$ exactly. Fazlyab,
    Nowzari, Pappas, Ribeiro and Preciado ("Self-Triggered Time-Varying Convex Optimization") hold that
    velocity from the sample $k$ on. They assume three constants,

    $$
    |f_{xxx}| \le C_{xxx}, \qquad |f_{xxt}| \le C_{xxt}, \qquad |f_{xtt}| \le C_{xtt},
    $$

    and build polynomials $\phi_k \ge \dot V$ and $\psi_k \ge V$ from them. They sample when $\phi_k = 0$ and,
    once $V < \varepsilon$, when $\psi_k = \varepsilon$. The theorem is only as good as the constants, and the
    paper's own hold only for $|x| \le 0.77$.

    The trigger `lookahead` needs no constants. If $f$ is known in advance, it can bound $V$ on the stretch
    ahead by *interval arithmetic*, which computes with ranges of numbers. It holds the velocity for as long
    as that proves $\dot V < 0$ or $V \le \varepsilon$.
    """)
    return


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## Experiment

    Scale the three constants down, or start further out. The bound has slack, so it can survive a constant
    that is a little too small. When $V$ crosses $\psi_k$, the interval is shaded. `lookahead`, on the right,
    has no constant to get wrong.
    """)
    return


@app.cell
def _():
    knobs = lesson.sliders(
        scale=("scale of the constants", 0.05, 2.0, 0.05, 1.0), x=("start x(0)", -2.5, 2.5, 0.25, 0.0)
    )
    knobs
    return (knobs,)


@app.cell
def _(knobs, task):
    with lesson.computing(knobs, after=task):
        _problem = sthybrid.load("paper").replace(state={"x": knobs.value["x"]})
        _bounds = {name: knobs.value["scale"] * _problem.bounds[name] for name in ("C_xxx", "C_xxt", "C_xtt")}
        result = sthybrid.simulate(_problem, bounds=_bounds)
        picture, _axes = lesson.panels(2, 3, sharex=True)
        _runs = {"the paper's trigger": result, "lookahead": sthybrid.simulate(_problem, trigger="lookahead")}
        for _column, (_name, _run) in zip(_axes.T, _runs.items(), strict=True):
            sthybrid.plot.tracking(_run, axes=_column)
            _column[0].set_title(f"{_name}: the bound {'holds' if _run.verdict == 'holds' else 'FAILS'}")
    picture
    return picture, result


@app.cell(hide_code=True)
def homework():
    def _run(**changes):
        return sthybrid.simulate(sthybrid.load("paper"), keep="jumps", **changes)

    exercises = [
        Exercise(
            "What is V at x = 0, t = 0?",
            lambda: _run().table.V[0],
            "V is half the square of the derivative in x.",
        ),
        Exercise(
            "With α = 5, what is the first velocity?",
            lambda: _run().table.v[0, 0],
            "The second derivative is 2, and the mixed one is 0.",
        ),
        Exercise(
            "From x(0) = 2 with the paper's constants, on how many intervals does the bound fail?",
            lambda: len(_run(state={"x": 2}).violated_intervals),
            "Move the slider and read the legend.",
            unit="intervals",
        ),
        Exercise(
            "From x(0) = 0, what share of the paper's trigger's samples does `lookahead` take?",
            lambda: _run(trigger="lookahead").samples / _run().samples,
            "Both counts are in the legends.",
        ),
    ]
    task = Task(
        "For this objective the constant `C_xtt` is wrong, and the bound fails. Work out the smallest true "
        "value and try it. Then get the verdict `holds` with at most 40 samples.",
        """
        kind = "tracking"
        objective = "(x - sin(3*t))^2/2"

        [state]
        x = 2

        [sampling]
        trigger = "third-order"
        alpha = 5
        epsilon = 0.01

        [bounds]
        C_xxx = 0
        C_xxt = 0
        C_xtt = 1

        [run]
        t_end = 7
        """,
        {
            "The verdict must be `holds`.": lambda run: run.verdict == "holds",
            "The run must take at most 40 samples.": lambda run: run.samples <= 40,
        },
        "The objective is known in advance, and one trigger can make use of that.",
        fixed="objective state sampling.alpha sampling.epsilon run.t_end",
    )
    return exercises, task


@app.cell(hide_code=True)
def _(exercises, task):
    sheet = lesson.sheet(__file__, exercises, task)
    sheet
    return (sheet,)


if __name__ == "__main__":
    app.run()
