"""All that sthybrid uses of JAX, XLA and Diffrax that is experimental, or private, or may move in a release.

Look here first when a new version misbehaves. What only makes runs faster has a plain fallback. What sthybrid
cannot do without fails at import, with a message. ruff keeps these imports out of every other module.
"""

import functools
import inspect
import operator
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

try:
    from jax.core import ShapedArray, eval_context, eval_jaxpr
    from jax.extend.core import (
        ClosedJaxpr,
        Jaxpr,
        JaxprEqn,
        Literal,
        Primitive,
        jaxpr_as_fun,
        jaxprs_in_params,
    )
    from jax.interpreters import ad, batching, mlir
    from jax.interpreters.partial_eval import dce_jaxpr
except ImportError as error:
    raise ImportError(
        f"This version of sthybrid does not work with JAX {jax.__version__}: {error}. "
        "docs/development.md lists the versions that it was tested with."
    ) from error

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

try:
    from jax.experimental import serialize_executable
except ImportError:
    serialize_executable = None  # type: ignore[assignment]

__all__ = [
    "ClosedJaxpr",
    "Jaxpr",
    "JaxprEqn",
    "Literal",
    "Primitive",
    "ShapedArray",
    "ad",
    "batching",
    "eval_context",
    "eval_jaxpr",
    "jaxpr_as_fun",
    "jaxprs_in_params",
    "mlir",
]

# XLA's emitter of single functions can call neither library fusions nor Eigen, which would otherwise get even
# small matrix products. Nor does it accept an operation that XLA has divided among threads, such as filling
# the table of records. XLA says why it passed over a mark under
# TF_CPP_MIN_LOG_LEVEL=0 TF_CPP_VMODULE=thunk_emitter=3.
NATIVE_OPTIONS: dict[str, str | bool] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# The folders of JAX's own mathematical functions.
JAX_FUNCTIONS = tuple(
    str(Path(jax.__file__).parent / "_src" / part) for part in ("lax", "nn", "numpy", "scipy")
)


def as_one_function(results: Any) -> Any:
    """The results of a jitted call, marked so that XLA emits the whole call as one native function."""
    return with_metadata(results, xla_cpu_small_call="true", inlineable="false")


def with_metadata(value: Any, **metadata: str) -> Any:
    return value if set_xla_metadata is None else set_xla_metadata(value, **metadata)


def serialised(compiled: Any) -> Any:
    """Compiled code as data that can be pickled. It raises where this JAX cannot do that."""
    return serialize_executable.serialize(compiled)


def deserialised(data: Any) -> Any:
    code, inputs, outputs = data
    device = default_device()
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, backend=device.client, execution_devices=[device]
    )


def default_device() -> Any:
    """Where XLA's code runs, on this thread."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.devices(chosen)[0]


@functools.cache
def _spare_device() -> Any:
    """The processor, through a client that has threads of its own."""
    from jaxlib.xla_client import make_cpu_client

    client: Any = make_cpu_client(asynchronous=False)
    return client.local_devices()[0]


def lowered_to_host(
    context: mlir.LoweringRuleContext,
    function: Callable[..., Sequence[np.ndarray]],
    operands: Sequence[Any],
) -> Sequence[Any]:
    """A lowering that calls a function of NumPy arrays, whose results keep their precision.

    jax.pure_callback would round all that passes to the precision of whichever thread makes the call. So the
    results travel as pairs of 32-bit words.

    The call may occupy one of XLA's threads, and there are only as many as cores. If the function ran code of
    XLA's that needs those threads, it could wait for ever. So it gets a device of its own.
    """
    results = context.avals_out
    is_wide = [result.dtype.itemsize == 8 for result in results]
    packed = [
        ShapedArray((*result.shape, 2), np.uint32) if wide else result
        for result, wide in zip(results, is_wide, strict=True)
    ]

    def callback(*arguments: np.ndarray) -> tuple[np.ndarray, ...]:
        with eval_context(), jax.default_device(_spare_device()):
            found = zip(function(*arguments), is_wide, strict=True)
        return tuple(array[..., None].view(np.uint32) if wide else array for array, wide in found)

    def unpacked(*arrays: jax.Array) -> list[jax.Array]:
        pairs = zip(arrays, results, strict=True)
        return [a if a.dtype == b.dtype else jax.lax.bitcast_convert_type(a, b.dtype) for a, b in pairs]

    words, _, _ = mlir.emit_python_callback(
        context.replace(avals_out=packed),
        callback,
        None,
        list(operands),
        context.avals_in,  # type: ignore[arg-type]
        packed,
        has_side_effect=False,
        returns_token=False,
    )
    return mlir.lower_fun(unpacked)(context.replace(avals_in=packed), *words)


def apply(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """What the equation itself computes."""
    results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return list(results) if equation.primitive.multiple_results else [results]


def without_unused(traced: ClosedJaxpr) -> ClosedJaxpr:
    """`traced` without the equations that no result needs."""
    needed: Any = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)[0]
    return needed if isinstance(needed, ClosedJaxpr) else ClosedJaxpr(needed, traced.consts)


def in_plain_primitives(function: Callable[..., Any], examples: Sequence[Any]) -> tuple[ClosedJaxpr, Any]:
    """The trace of a function and the tree of its results. Newer JAX has to expand searchsorted, for one."""
    traced, results = jax.make_jaxpr(function, return_shape=True)(*examples)
    if getattr(traced.jaxpr, "is_high", False):
        from jax._src.interpreters import partial_eval

        traced = partial_eval.lower_jaxpr2(traced)
    return traced, jax.tree.structure(results)


def expansion(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The equation in simpler primitives, where JAX itself hands it to XLA in that way; else None."""
    try:
        from jax._src.interpreters.mlir import _lowerings, _platform_specific_lowerings

        rule = (_lowerings | _platform_specific_lowerings["cpu"])[equation.primitive].rule
        function = inspect.getclosurevars(rule).nonlocals["fun"] if "lower_fun" in rule.__qualname__ else None
    except (ImportError, AttributeError, KeyError):
        function = None
    if equation.primitive.name == "maybe_set":  # Equinox's own form of an update
        function = equation.primitive.impl
    if function is None:
        return None
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]  # type: ignore[attr-defined]
    return in_plain_primitives(functools.partial(function, **equation.params), shapes)[0]


def needed_arguments(traced: ClosedJaxpr, wanted: list[bool]) -> list[bool]:
    """On which arguments the wanted results depend."""
    return list(dce_jaxpr(traced.jaxpr, wanted)[1])


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are carried."""
    if "ft_in" in params:
        constants, carried, _ = params["ft_in"].unpack()
        return len(constants), len(carried)
    return params["num_consts"], params["num_carry"]


def source_of(traced: Any) -> tuple[str, str]:
    """The name and the file of the Python function behind a jaxpr or a derivative rule; "" if not known."""
    source = getattr(getattr(getattr(traced, "jaxpr", traced), "debug_info", None), "func_src_info", "")
    name, _, file = source.partition(" at ")
    return name, file


# Diffrax is slow to import, and code from the disk cache needs none, so each of these imports it for itself.


def innermost(solver: Any) -> Any:
    """The solver itself, or the one inside a wrapper such as HalfSolver, which passes for its kind."""
    import diffrax

    return innermost(solver.solver) if isinstance(solver, diffrax.AbstractWrappedSolver) else solver


def differentiable_forwards(solver: Any) -> Any:
    """Diffrax's default loop over the stages of a step cannot be differentiated in forward mode."""
    import equinox

    if not hasattr(innermost(solver), "scan_kind"):
        return solver
    return equinox.tree_at(lambda s: innermost(s).scan_kind, solver, "lax", is_leaf=lambda node: node is None)


def with_root_finding(solver: Any, rtol: float, atol: Any, norm: Callable[[Any], Any]) -> Any:
    """An implicit solver with these settings of its Newton iteration, which diffeqsolve would fill in."""
    import equinox

    places = lambda s: operator.attrgetter("rtol", "atol", "norm")(innermost(s).root_finder)
    return equinox.tree_at(places, solver, (rtol, atol, norm))
