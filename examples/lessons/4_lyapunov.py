import marimo

app = marimo.App(app_title="Lyapunov functions for hybrid systems")

with app.setup:
    import marimo as mo
    from exercise import Exercise, boxes, panels, sheet
    from scipy.optimize import brentq

    from sthybrid import check_lyapunov, load, plot, simulate


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 4. Lyapunov functions for hybrid systems

    **Every mode is stable. Is the system stable?**

    Not always. A Lyapunov function $V$ must not rise along flows, *and* must not rise across jumps. Both
    modes here spiral inwards, one along tall ellipses and one along wide ones. Each has its own $V$, which
    falls at the rate $2 \cdot \text{damping}$. But a switch changes which $V$ is in force, and that can undo
    the gain.
    """)
    return


@app.cell
def _():
    switched = load("unstable-switching")
    V = {
        "tall": lambda x: 4 * x["x"] ** 2 + x["y"] ** 2,
        "wide": lambda x: x["x"] ** 2 + 4 * x["y"] ** 2,
    }
    return V, switched


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## Experiment

    Raise the damping until the spiral turns inwards. The check below still fails there, because $V$ still
    rises at every jump. Its conditions are sufficient, not necessary: what decides is the change over a flow
    and a jump together.
    """)
    return


@app.cell
def _():
    knobs = mo.ui.dictionary(
        {
            "damping": mo.ui.slider(0.1, 1.5, 0.05, 0.5, label="damping", show_value=True, debounce=True),
        }
    )
    knobs.vstack()
    return (knobs,)


@app.cell
def _(V, knobs, switched):
    result = simulate(switched, parameters={"damping": knobs.value["damping"]}, t_end=5)
    check = check_lyapunov(result, V)
    _figure, _axes = panels(2)
    plot.phase(result, ax=_axes[0])
    _axes[1].bar([j - 0.2 for j in range(result.j + 1)], check.flow_changes, 0.4, label="over flow j")
    _axes[1].bar(
        [j + 0.2 for j in range(result.j)], check.jump_changes, 0.4, hatch="//", label="across the next jump"
    )
    _axes[1].set(xlabel="j", ylabel="change of V")
    _axes[1].legend()
    mo.vstack([_figure, mo.plain_text(check.summary()).style(overflow_x="auto")])
    return


@app.cell
def _(V, switched):
    _run = simulate(switched, parameters={"damping": 0})
    _x = _run.model.state
    exercises = [
        Exercise(
            "How long does each flow last?",
            _run.arc.flow_lengths[1],
            "Each mode turns at 2 radians per unit of time.",
        ),
        Exercise(
            "By what factor does a jump multiply V?",
            1 + check_lyapunov(_run, V).jump_changes[0] / V["tall"](_x),
            "Compare the two functions on the axis x = 0.",
        ),
        Exercise(
            "At what damping is the orbit closed?",
            brentq(
                lambda d: abs(simulate(switched, parameters={"damping": d}).arc.after[0, 1]) - 1,
                0.1,
                2,
                xtol=1e-4,
            ),
            "A flow multiplies V by exp(-2 × damping × its length).",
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
