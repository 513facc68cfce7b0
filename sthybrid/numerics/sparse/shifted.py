"""A Jacobian of known pattern, and the systems (shift - J) x = b that an implicit step solves with it.

A complex array is a real one here, whose last two axes are its two parts and the shifts.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.numerics.precision import Array
from sthybrid.numerics.sparse import factors
from sthybrid.numerics.sparse.graphs import Elimination, colours, minimum_degree
from sthybrid.numerics.sparse.spectra import Positions

_FEW_OPERATIONS, _FEW_UNKNOWNS = 1500, 48  # of a factorisation that is written out as a program
_LAPACK_SPEED = 8  # it makes about this many products in the time of one in a sparse factorisation
_DIRECTIONS_AT_ONCE = 64  # which bounds the memory that the derivatives of a function take

Function = Callable[[Array], Array]


class Factorised(NamedTuple):
    solved: Function  # from b to x
    is_outgrown: Array  # whether an odd number of J's eigenvalues are real and beyond the first shift


class ShiftedSystems(Protocol):
    @property
    def directions(self) -> int:
        """How many derivatives of the function give its Jacobian."""

    @property
    def operations(self) -> float:
        """The time of a factorisation, in sparse products."""

    @property
    def entries(self) -> Positions:
        """Where the numbers of a `jacobian` lie, once it is flattened."""

    def jacobian(self, function: Function, x: Array) -> Array:
        """In a form of its own."""

    def rates(self, jacobian: Array) -> Array:
        """Of the fastest feedback of each variable i, whatever the units: the largest sqrt|J_ij J_ji|."""

    def factorised(self, jacobian: Array, shifts: Array) -> Factorised:
        """The first shift must be nearly real."""


def systems_for(rows: Sequence[int]) -> ShiftedSystems:
    """For a Jacobian that has entries in these columns of each row, as sets of bits."""
    dense = _Dense(len(rows))
    plan = minimum_degree(rows, max(_FEW_OPERATIONS, dense.operations))
    return dense if plan is None else _Sparse(plan, rows)


class _Sparse:
    def __init__(self, plan: Elimination, rows: Sequence[int]) -> None:
        self._plan, self.operations = plan, plan.operations
        is_short = self.operations <= _FEW_OPERATIONS and len(rows) <= _FEW_UNKNOWNS
        self._arithmetic = factors.WRITTEN_OUT if is_short else factors.IN_LOOPS
        colour = colours(rows)
        self.directions = int(colour.max()) + 1
        self._seeds = (colour == np.arange(self.directions)[:, None]).astype(float)
        i, j = plan.order[plan.rows], plan.order[plan.columns]
        # The other entries of the factors are those that elimination fills in.
        self._is_given = np.array(
            [rows[row] >> column & 1 for row, column in zip(i.tolist(), j.tolist(), strict=True)], bool
        )
        self._sources = colour[j] * len(rows) + i
        self.entries = Positions.of(i, j)

    def jacobian(self, function: Function, x: Array) -> Array:
        return jnp.where(self._is_given, _derivatives(function, x, self._seeds).ravel()[self._sources], 0.0)

    def rates(self, jacobian: Array) -> Array:
        squares = jnp.abs(jacobian * jacobian[self.entries.mirrors])
        return jnp.sqrt(factors.largest_of_rows(self._plan, self._arithmetic, squares))

    def factorised(self, jacobian: Array, shifts: Array) -> Factorised:
        arithmetic = self._arithmetic
        found = factors.factorised(self._plan, arithmetic, jacobian, shifts)
        # The determinant is the product of the pivots, and each such eigenvalue changes its sign.
        signs = jnp.where(arithmetic.unpacked(found[self._plan.diagonals])[:, 0, 0] < 0, -1.0, 1.0)
        return Factorised(partial(factors.solved, self._plan, arithmetic, found), jnp.prod(signs) < 0)


class _Dense:
    def __init__(self, size: int) -> None:
        self.directions, self.operations = size, size**3 / 3 / _LAPACK_SPEED

    @cached_property
    def entries(self) -> Positions:
        return Positions.of(*np.indices((self.directions, self.directions)).reshape(2, -1))

    def jacobian(self, function: Function, x: Array) -> Array:
        return _derivatives(function, x, jnp.eye(len(x))).T

    def rates(self, jacobian: Array) -> Array:
        return jnp.sqrt(jnp.max(jnp.abs(jacobian * jacobian.T), axis=1))

    def factorised(self, jacobian: Array, shifts: Array) -> Factorised:
        matrices = lax.complex(*shifts)[:, None, None] * jnp.eye(len(jacobian)) - jacobian
        found = jax.scipy.linalg.lu_factor(matrices)

        def solved(right: Array) -> Array:
            x = jax.vmap(jax.scipy.linalg.lu_solve)(found, lax.complex(right[:, 0], right[:, 1]).T).T
            return jnp.stack([x.real, x.imag], axis=1)

        sign = jnp.linalg.slogdet(matrices[0].real)[0]
        return Factorised(solved, sign < 0)


def _derivatives(function: Function, x: Array, directions: Array) -> Array:
    """A row for each direction. An infinite slope, as of sqrt at 0, would stall Newton's method, and is 0."""
    along = lambda direction: jax.jvp(function, (x,), (direction,))[1]
    if len(directions) <= _DIRECTIONS_AT_ONCE:
        found = jax.vmap(along)(directions)
    else:
        found = lax.map(along, directions, batch_size=_DIRECTIONS_AT_ONCE)
    return jnp.where(jnp.isfinite(found), found, 0.0)
