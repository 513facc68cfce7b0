"""A changed model is never run by old code, and a result keeps the model that it ran."""

import os
import pickle
import subprocess
import sys

import cloudpickle
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sthybrid
from sthybrid import Automaton, Mode, ModelError, TrackingProblem, simulate
from sthybrid.compiler import disk_cache
from sthybrid.core.model import pinned
from sthybrid.numerics.keys import fingerprint, is_portable
from sthybrid.numerics.tracing.functions import trace
from sthybrid.studies import pools
from sthybrid.studies.plan import plan_of
from sthybrid.studies.runner import names_of


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


def key_of(function):
    return fingerprint(trace(function, "f", (2,)))


def with_jvp(k):
    square = jax.custom_jvp(lambda u: u * u)
    square.defjvp(lambda u, du: (square(u[0]), k * u[0] * du[0]))
    return square


def with_second_rule(k):
    outer = jax.custom_jvp(lambda u: u**3 / 3)
    outer.defjvp(lambda u, du: (outer(u[0]), with_jvp(k)(u[0]) * du[0]))
    return outer


def with_vjp(k):
    square = jax.custom_vjp(lambda u: u * u)
    square.defvjp(lambda u: (u * u, u), lambda u, cotangent: (k * u * cotangent,))
    return square


FAMILIES = {
    "number": lambda k: lambda x: k * x,
    "long array": lambda k: lambda x: x * jnp.sum(np.where(np.arange(5000) == 2500, k, 0.0)),
    "array under jit": lambda k: jax.jit(lambda x: np.array([1.0, k]) * x),
    "array in a branch": lambda k: (
        lambda x: jax.lax.cond(x[0] > 0, jax.jit(lambda: np.array([1.0, k])), lambda: x)
    ),
    "random key": lambda k: lambda x, key=jax.random.key(int(k)): x + jax.random.normal(key),  # noqa: B008
    "jvp": with_jvp,
    "jvp under jit": lambda k: jax.jit(with_jvp(k)),
    "second derivative": with_second_rule,
    "vjp": with_vjp,
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_key_follows_what_is_computed(family):
    first, again, other = (key_of(FAMILIES[family](k)) for k in (2.0, 2.0, 3.0))
    assert first == again != other and is_portable(first)


def test_what_cannot_be_read_is_known_by_identity():
    calling = lambda callback: lambda x: jax.pure_callback(callback, jax.ShapeDtypeStruct((), bool), x)
    first, second = (lambda x: True), (lambda x: True)
    assert key_of(calling(first)) == key_of(calling(first)) != key_of(calling(second))
    assert not is_portable(("loop", key_of(calling(first))))
    assert not is_portable(key_of(with_jvp(np.array([2.0, 2.0]))))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_trace_owns_its_arrays(wrap, shape):
    gain = np.full(shape, 2.0)
    traced = trace(wrap(lambda x: gain * x), "f", (2,))
    key = fingerprint(traced)
    gain *= 10
    assert fingerprint(traced) == key
    assert jax.core.eval_jaxpr(traced.jaxpr, traced.consts, np.ones(2))[0].tolist() == [2, 2]


def test_a_redefined_solver_is_compiled_anew(tmp_path, monkeypatch):
    def solver(speed):
        class Mine(diffrax.Heun):
            def step(self, terms, *rest):
                return super().step(diffrax.ODETerm(lambda *at: speed * terms.vf(*at)), *rest)

        return Mine()

    monkeypatch.setenv("STHYBRID_CACHE", str(tmp_path))
    model = Automaton(state=0.0, modes={"m": Mode(lambda x: 1.0)}, t_end=1, atol=10)
    assert [simulate(model, solver=solver(speed)).state for speed in (1.0, 2.0)] == pytest.approx([1, 2])
    assert (
        fingerprint(diffrax.Kvaerno5()) == fingerprint(diffrax.Kvaerno5()) != fingerprint(diffrax.Kvaerno4())
    )


def test_a_result_keeps_its_functions():
    rate = [1.0]
    decay = Automaton(state=1.0, modes={"m": Mode(lambda x: -rate[0] * x)}, t_end=1)
    problem = TrackingProblem(objective=lambda x, t: (x - rate[0] * t) ** 2, state=0.0, t_end=1)
    flowed, tracked = simulate(decay), simulate(problem, trigger="correction-only", period=0.5)
    rate[0] = -1.0
    assert sthybrid.check_lyapunov(flowed, lambda x: x**2).holds
    assert tracked.curves(0.75).optimum == pytest.approx([0.75])
    assert [simulate(model).state for model in (flowed.model, decay)] == pytest.approx([1 / np.e, np.e])
    with pytest.raises(ModelError, match="no longer compute"):
        pickle.loads(cloudpickle.dumps(tracked)).curves(0.75)


def test_a_worker_with_another_version_of_a_module_is_refused(tmp_path, monkeypatch):
    (tmp_path / "plant.py").write_text("GAIN = 1.0\ndef flow(x):\n    return -GAIN * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    import plant

    model = pinned(Automaton(state=1.0, modes={"m": Mode(plant.flow)}, t_end=1))
    plan = plan_of(names_of(model), {"x": [1]}, None, None, 0)
    model.driver.key_of_functions(model)
    packed = cloudpickle.dumps((model, plan.axes, {}))
    plant.GAIN = 2.0
    with pytest.raises(ModelError, match="worker does not compute the caller's model"):
        pools.run_block(pools._RELEASE, packed, plan.points)
    with pytest.raises(ModelError, match="A worker has sthybrid"):
        pools.run_block(sthybrid.__version__, packed, plan.points)
    plant.GAIN = 1.0
    assert pools.run_block(pools._RELEASE, packed, plan.points).columns["final.x"] == pytest.approx(
        [1 / np.e]
    )


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Whether asking the disk cache for a key compiles."""
    monkeypatch.setenv("STHYBRID_CACHE", str(tmp_path / "cache"))

    def ask(key):
        made = []
        make = lambda: made.append(1) or jax.jit(jnp.sin).lower(np.ones(1)).compile()
        assert disk_cache.through(key, (), make)(np.ones(1)) == pytest.approx(np.sin(1))
        return bool(made)

    return ask


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_used(compiles, tmp_path, monkeypatch):
    assert [compiles("a"), compiles("a"), compiles("b")] == [True, False, True]
    for mode in (0o720, 0o702):
        (tmp_path / "cache").chmod(mode)
        assert compiles("a") and compiles("c") and len(os.listdir(tmp_path / "cache")) == 2
    (tmp_path / "cache").chmod(0o755)
    assert not compiles("a")
    monkeypatch.setattr(os, "getuid", lambda own=os.getuid(): own + 1)  # noqa: B008
    assert compiles("a")


def test_source_that_changes_after_the_import_turns_the_cache_off(tmp_path):
    code = """
import os, shutil, sys
shutil.copytree(sys.argv[1], "sthybrid")
sys.path.insert(0, ".")
import sthybrid
if sys.argv[2] == "edit":
    print("# changed", file=open("sthybrid/hybrid/result.py", "a"), flush=True)
import numpy as np
from sthybrid.compiler.kernels import kernel
kernel("key", lambda: lambda x: x + 1)(np.ones(1))
print(bool(os.listdir("cache")))
"""
    for action, entries in (("keep", "True"), ("edit", "False")):
        (folder := tmp_path / action).mkdir()
        command = [sys.executable, "-c", code, os.path.dirname(sthybrid.__file__), action]
        environment = os.environ | {"STHYBRID_CACHE": "cache"}
        process = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert process.stdout.strip() == entries, process.stderr
