"""Compiling a whole computation, loops included, into one native function.

XLA's CPU runtime dispatches each operation of a loop separately, which is most of the time when the arrays
are small. It emits a call marked `xla_cpu_small_call` as a single function instead, which also compiles
faster. That emitter knows no scatter, sort or LAPACK call and uses no threads, so only computations made of
the primitives below, on small arrays, are marked. Results are the same either way.
"""

import contextlib
from typing import Any

import jax

from sthybrid.numerics.elementary import FUNCTIONS
from sthybrid.numerics.interrupts import waited_for
from sthybrid.numerics.precision import float64
from sthybrid.numerics.tracing.jaxprs import equations
from sthybrid.numerics.unstable import NATIVE_OPTIONS, JaxprEqn, as_one_function

_LARGEST = 400_000
# These may have results of any size: they pass records along, or write one row of them.
_CARRIERS = """
    while scan cond jit closed_call custom_jvp_call custom_vjp_call remat2 checkpoint
    dynamic_update_slice broadcast_in_dim
"""
_PLAIN = """
    abs add add_any and argmax argmin bitcast_convert_type ceil clamp concatenate convert_element_type copy
    cummax cummin cumprod cumsum div dot_general dynamic_slice eq floor fma fmuladd gather ge gt integer_pow
    iota is_finite le logistic lt max min mul ne neg nextafter not one_minus_square optimization_barrier or
    pad platform_index polynomial reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    reshape rev round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign slice split
    square squeeze stack stop_gradient sub tile transpose unstack xor maybe_set nonbatchable
    nondifferentiable nondifferentiable_backward select_if_vmap unvmap_all unvmap_any unvmap_max erf_inv
    complex imag real random_bits random_fold_in random_seed sthybrid_draw sthybrid_effect
    sthybrid_largest_of_batch
"""


def compile_for(function: Any, shapes: tuple[Any, ...]) -> Any:
    """The jitted `function` compiled for arguments of these shapes. Its result is the first of a pair."""
    if jax.default_backend() == "cpu" and all(map(_is_plain, equations(function.trace(*shapes).jaxpr))):
        # The emitter aborts on an argument that nothing reads, so the call also returns its arguments.
        echoing = jax.jit(lambda *arguments: (function(*arguments), jax.lax.optimization_barrier(arguments)))
        marked = jax.jit(lambda *arguments: as_one_function(echoing(*arguments)))
        # The mark and the option are XLA's internals, and a release may refuse them.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return waited_for(float64(marked.lower(*shapes).compile), NATIVE_OPTIONS)
    return waited_for(
        float64(jax.jit(lambda *arguments: (function(*arguments), None)).lower(*shapes).compile)
    )


def _is_plain(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "scatter":
        # One index: XLA rewrites this as a slice update.
        return equation.invars[1].aval.ndim <= 1  # type: ignore[attr-defined]
    sizes = [getattr(result.aval, "size", 0) for result in equation.outvars]
    return name in _CARRIERS.split() or (
        name in (*_PLAIN.split(), *FUNCTIONS) and max(sizes, default=0) <= _LARGEST
    )
