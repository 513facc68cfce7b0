import marimo

app = marimo.App(app_title="4. Lyapunov functions for hybrid systems")

with app.setup:
    import marimo as mo
    import numpy as np

    import sthybrid
    from sthybrid.teaching import lesson
    from sthybrid.teaching.homework import Exercise, Task

    def checked(damping):
        """The run, and the changes of V along it."""
        V = {"tall": lambda x: 4 * x["x"] ** 2 + x["y"] ** 2, "wide": lambda x: x["x"] ** 2 + 4 * x["y"] ** 2}
        run = sthybrid.simulate(sthybrid.load("unstable-switching"), parameters={"damping": damping}, t_end=5)
        return run, sthybrid.check_lyapunov(run, V)


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 4. Lyapunov functions for hybrid systems

    **Every mode is stable. Is the system stable?**

    Not always. Take two modes with the damping $d$. Each spirals inwards along the ellipses of its own $V$:

    $$
    \text{tall:} \quad \dot x = -d\,x + y, \quad \dot y = -4x - d\,y, \qquad V = 4x^2 + y^2,
    $$

    $$
    \text{wide:} \quad \dot x = -d\,x + 4y, \quad \dot y = -x - d\,y, \qquad V = x^2 + 4y^2.
    $$

    In both, $\dot V = -2dV$. The run starts at $(1, 0)$ in *tall*. It changes to *wide* where $x = 0$, and
    back where $y = 0$. A jump keeps the state but changes which $V$ is in force, and that can undo the gain.
    So a Lyapunov function must not rise along flows, *and* must not rise across jumps.
    """)
    return


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    ## Experiment

    Raise the damping until the spiral turns inwards. $V$ still rises at every jump there. So the two
    conditions are sufficient, not necessary: what decides is the change over a flow and a jump together.
    """)
    return


@app.cell
def _():
    knobs = lesson.sliders(damping=("damping d", 0.1, 1.5, 0.05, 0.5))
    knobs
    return (knobs,)


@app.cell
def _(knobs, task):
    with lesson.computing(knobs, after=task):
        result, _check = checked(knobs.value["damping"])
        picture, _axes = lesson.panels(2)
        sthybrid.plot.phase(result, ax=_axes[0])
        _axes[1].bar(np.arange(result.j + 1) - 0.2, _check.flow_changes, 0.4, label="over flow j")
        _axes[1].bar(
            np.arange(result.j) + 0.2, _check.jump_changes, 0.4, hatch="//", label="across the next jump"
        )
        _axes[1].set(xlabel="j", ylabel="change of V")
        _axes[1].legend()
    picture
    return picture, result


@app.cell(hide_code=True)
def homework():
    def _closed_orbit():
        from scipy.optimize import brentq

        return brentq(lambda d: abs(checked(d)[0].arc.after[0, 1]) - 1, 0.1, 2, xtol=1e-4)

    exercises = [
        Exercise(
            "How long does each flow last?",
            lambda: checked(0)[0].arc.flow_lengths[1],
            "Each mode turns at 2 radians per unit of time.",
            unit="s",
        ),
        Exercise(
            "By what factor does a jump multiply V?",
            lambda: 1 + checked(0)[1].jump_changes[0] / 4,
            "Compare the two functions on the axis x = 0.",
        ),
        Exercise(
            "At what damping is the orbit closed?",
            _closed_orbit,
            "A flow of length T multiplies V by exp(-2dT).",
            unit="1/s",
        ),
    ]
    task = Task(
        "Here the modes have no damping at all, and the state grows. Change only where the mode switches, so "
        "that the state falls below 0.01 by t = 8.",
        """
        kind = "automaton"

        [state]
        x = 1
        y = 1

        [modes.tall]
        flow = { x = "y", y = "-4*x" }

        [modes.wide]
        flow = { x = "4*y", y = "-x" }

        [[edges]]
        from = "tall"
        to = "wide"
        crossing = "x"

        [[edges]]
        from = "wide"
        to = "tall"
        crossing = "y"

        [run]
        t_end = 8
        """,
        {
            "A jump must not change x or y.": lambda run: np.allclose(run.arc.before, run.arc.after),
            "The run must use only the two given modes.": lambda run: (
                set(run.model.modes) == {"tall", "wide"}
            ),
            "The state must fall below 0.01 by t = 8.": lambda run: np.hypot(*run.state.values()) < 0.01,
        },
        "Switch where the new V is smaller than the old.",
        fixed="state modes.tall.flow modes.wide.flow run.t_end",
    )
    return exercises, task


@app.cell(hide_code=True)
def _(exercises, task):
    sheet = lesson.sheet(__file__, exercises, task)
    sheet
    return (sheet,)


if __name__ == "__main__":
    app.run()
