"""JAX's elementwise primitives on single numbers. What is known already is computed at once."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from sthybrid.compiler.programs.assembly import REAL, TRUTH, TYPES, WHOLE, Assembler, Cell, Number, Unknown
from sthybrid.numerics.elementary import FUNCTIONS

# The primitives that are functions of the C library, and their names there. LLVM has sqrt itself.
_IN_C = {**{name: name for name in (*FUNCTIONS, "nextafter") if name != "sqrt"}, "rem": "fmod"}
_LANES = 8  # numbers in a vector. LLVM splits it where the processor has shorter ones.


class _Masked(float):
    """The 0 that a condition which is known to be false turns into."""


def _opcodes(dtype: np.dtype) -> dict[str, str]:
    """How LLVM spells each operation on two numbers of this type."""
    shared = {"and": "and", "or": "or", "xor": "xor", "uno": "fcmp uno"}
    shared |= {name: name for name in ("shl", "lshr", "ashr")}
    if dtype == REAL:
        arithmetic = {name: f"f{name}" for name in ("add", "sub", "mul", "div", "rem")}
        # A comparison with NaN is false ("ordered"), except that NaN differs from everything.
        comparisons = {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
    else:
        sign = "s" if dtype.kind == "i" else "u"
        arithmetic = {"add": "add", "sub": "sub", "mul": "mul", "div": f"{sign}div", "rem": f"{sign}rem"}
        comparisons = {"lt": f"icmp {sign}lt", "le": f"icmp {sign}le", "eq": "icmp eq", "ne": "icmp ne"}
    return shared | arithmetic | comparisons


class Scalars:
    """Operations on numbers of one type. A method that has the name of a primitive is that primitive."""

    def __init__(self, assembler: Assembler, dtype: np.dtype) -> None:
        self._assembler = assembler
        self._dtype = dtype
        self._type = TYPES[dtype]
        self._is_real = dtype == REAL
        names = _opcodes(dtype)
        self._templates = {name: f"{spelled} {self._type} {{}}, {{}}" for name, spelled in names.items()}
        self._select = f"select i1 {{}}, {self._type} {{}}, {self._type} {{}}"

    def primitive(self, name: str, params: dict[str, Any]) -> Callable[..., Number]:
        if name == "convert_element_type":
            return partial(self.converted, np.dtype(params["new_dtype"]))
        if name == "bitcast_convert_type":
            return partial(self.bitcast, np.dtype(params["new_dtype"]))
        if name == "integer_pow":
            return partial(self.integer_pow, params["y"])
        if name == "round":
            return partial(self.round, params["rounding_method"])
        if name in _IN_C and self._is_real:
            return partial(self._in_c, _IN_C[name])
        name = {"and": "and_", "or": "or_", "not": "not_", "add_any": "add"}.get(name, name)
        if name.startswith("_") or not hasattr(self, name):
            raise Unknown(name)
        return getattr(self, name)

    def _binary(self, name: str, fold: Callable[..., Number], a: Number, b: Number) -> Number:
        if type(a) is Cell or type(b) is Cell:
            return self._assembler.pure(self._templates[name], a, b)
        return fold(self._dtype.type(a), self._dtype.type(b)).item()

    def _in_c(self, name: str, *operands: Number) -> Number:
        if Cell not in map(type, operands):
            with contextlib.suppress(ArithmeticError, ValueError):
                return getattr(math, name)(*operands)
        return self._called(name, operands)

    def _intrinsic(self, name: str, fold: Callable[..., Number], *operands: Number) -> Number:
        if Cell not in map(type, operands):
            return float(fold(*operands))
        return self._called(f"llvm.{name}.f64", operands)

    def _called(self, name: str, operands: tuple[Number, ...]) -> Number:
        self._assembler.functions[name] = "double", len(operands)
        return self._assembler.pure(
            f"call double @{name}({', '.join(['double {}'] * len(operands))})", *operands
        )

    def converted(self, dtype: np.dtype, a: Number) -> Number:
        given = self._dtype
        new = TYPES[dtype]
        if dtype == given:
            return a
        if dtype == TRUTH:
            return self.ne(a, given.type(0).item())
        if a is False and dtype == REAL:
            return _Masked(0)
        if type(a) is not Cell and not self._is_real:
            return given.type(a).astype(dtype).item()
        if self._is_real:  # as in XLA, the result saturates and NaN gives 0
            limits = np.iinfo(dtype)
            if type(a) is not Cell:
                return 0 if math.isnan(a) else int(min(max(a, limits.min), limits.max))
            name = f"llvm.fpto{'s' if dtype.kind == 'i' else 'u'}i.sat.{new}.f64"
            return self._assembler.pure(f"call {new} @{name}(double {{}})", a)
        signed = given.kind == "i"
        if dtype == REAL:
            return self._assembler.pure(f"{'s' if signed else 'u'}itofp {self._type} {{}} to double", a)
        if new == self._type:  # LLVM's integers have no sign
            return a
        extension = "sext" if signed else "zext"
        cast = "trunc" if dtype.itemsize < given.itemsize else extension
        return self._assembler.pure(f"{cast} {self._type} {{}} to {new}", a)

    def bitcast(self, dtype: np.dtype, a: Number) -> Number:
        if dtype.itemsize != self._dtype.itemsize:
            raise Unknown("bitcast_convert_type")
        if type(a) is not Cell:
            return self._dtype.type(a).view(dtype).item()
        return self._assembler.pure(f"bitcast {self._type} {{}} to {TYPES[dtype]}", a)

    def as_index(self, a: Number) -> Number:
        return self.converted(WHOLE, self.min(a, 2**62) if self._dtype == np.uint64 else a)

    def select(self, condition: Number, then: Number, otherwise: Number) -> Number:
        if type(condition) is not Cell:
            return then if condition else otherwise
        if then is otherwise or (type(then) is not Cell and repr(then) == repr(otherwise)):
            return then
        return self._assembler.pure(self._select, condition, then, otherwise)

    def add(self, a: Number, b: Number) -> Number:
        if b == 0:
            return a
        if a == 0:
            return b
        return self._binary("add", operator.add, a, b)

    def sub(self, a: Number, b: Number) -> Number:
        return a if b == 0 else self._binary("sub", operator.sub, a, b)

    def mul(self, a: Number, b: Number) -> Number:
        """As in XLA, a factor that is a false condition gives 0, even where the other is not finite."""
        for mask, other in ((a, b), (b, a)):
            if type(mask) is _Masked:
                return 0.0
            if type(mask) is Cell and mask.template == "uitofp i1 {} to double":
                return self.select(mask.operands[0], other, 0.0)
        if b == 1:
            return a
        if a == 1:
            return b
        return self._binary("mul", operator.mul, a, b)

    def fmuladd(self, a: Number, b: Number, c: Number) -> Number:
        """JAX lets a compiler round this once or twice."""
        return self.add(self.mul(a, b), c)

    def fused(self, a: Number, b: Number, c: Number) -> Number:
        """a b + c, rounded once if the processor can do that."""
        if Cell not in (type(a), type(b)) or 1 in (a, b) or c == 0:
            return self.fmuladd(a, b, c)
        return self._called("llvm.fmuladd.f64", (a, b, c))

    def dot(self, pairs: Iterable[tuple[Number, Number]]) -> Number:
        total: Number = 0.0
        for a, b in pairs:
            total = self.fused(a, b, total)
        return total

    def times(self, matrix: np.ndarray, vector: np.ndarray) -> list[Number]:
        """matrix @ vector for a known matrix, several rows at once."""
        pure = self._assembler.pure
        kind = f"<{_LANES} x double>"
        found = list[Number]()
        known = f"{kind} <{', '.join(['double {}'] * _LANES)}>"
        name = f"llvm.fmuladd.v{_LANES}f64"
        for last in range(len(matrix), 0, -_LANES):
            rows = matrix[max(0, last - _LANES) : last]
            if len(rows) <= 2 or Cell not in map(type, vector):
                found[:0] = [self.dot(zip(row, vector, strict=True)) for row in rows]
                continue
            total = Cell("zeroinitializer")
            self._assembler.functions[name] = kind, 3
            for column, number in zip(np.resize(rows, (_LANES, len(vector))).T, vector, strict=True):
                if number != 0:
                    one = pure(f"insertelement {kind} poison, double {{}}, i32 0", number)
                    every = pure(
                        f"shufflevector {kind} {{}}, {kind} poison, <{_LANES} x i32> zeroinitializer", one
                    )
                    total = pure(
                        f"call {kind} @{name}({kind} {{}}, {known}, {kind} {{}})", every, *column, total
                    )
            found[:0] = [pure(f"extractelement {kind} {{}}, i32 {k}", total) for k in range(len(rows))]
        return found

    def div(self, a: Number, b: Number) -> Number:
        if self._is_real:
            return a if b == 1 else self._binary("div", operator.truediv, a, b)
        return self._binary("div", lambda a, b: (a - np.fmod(a, b)) // b, a, _divisor(b))

    def rem(self, a: Number, b: Number) -> Number:
        return self._binary("rem", np.fmod, a, _divisor(b))

    def and_(self, a: Number, b: Number) -> Number:
        if a is False or b is False:
            return False
        if b is True:
            return a
        if a is True:
            return b
        return self._binary("and", operator.and_, a, b)

    def or_(self, a: Number, b: Number) -> Number:
        if a is True or b is True:
            return True
        if b is False:
            return a
        if a is False:
            return b
        return self._binary("or", operator.or_, a, b)

    def xor(self, a: Number, b: Number) -> Number:
        return self._binary("xor", operator.xor, a, b)

    def shift_left(self, a: Number, bits: Number) -> Number:
        return self._shifted("shl", operator.lshift, a, bits)

    def shift_right_logical(self, a: Number, bits: Number) -> Number:
        if self._dtype.kind == "i":  # NumPy, which shifts the known numbers, would keep the sign
            raise Unknown("shift_right_logical")
        return self._shifted("lshr", operator.rshift, a, bits)

    def shift_right_arithmetic(self, a: Number, bits: Number) -> Number:
        if self._dtype.kind == "u":
            raise Unknown("shift_right_arithmetic")
        return self._shifted("ashr", operator.rshift, a, bits)

    def _shifted(self, name: str, fold: Callable[..., Number], a: Number, bits: Number) -> Number:
        """LLVM leaves a shift by the whole width or more undefined."""
        if type(bits) is Cell or not 0 <= bits < 8 * self._dtype.itemsize:
            raise Unknown("of shifting bits")
        return self._binary(name, fold, a, bits)

    def not_(self, a: Number) -> Number:
        return self.xor(a, (~self._dtype.type(0)).item())

    def lt(self, a: Number, b: Number) -> Number:
        return self._binary("lt", operator.lt, a, b)

    def le(self, a: Number, b: Number) -> Number:
        return self._binary("le", operator.le, a, b)

    def eq(self, a: Number, b: Number) -> Number:
        return self._binary("eq", operator.eq, a, b)

    def ne(self, a: Number, b: Number) -> Number:
        return self._binary("ne", operator.ne, a, b)

    def gt(self, a: Number, b: Number) -> Number:
        return self.lt(b, a)

    def ge(self, a: Number, b: Number) -> Number:
        return self.le(b, a)

    def le_to(self, a: Number, b: Number) -> Number:
        """The order of sorting, in which NaN comes last."""
        return Scalars(self._assembler, TRUTH).or_(self.le(a, b), self.ne(b, b))

    def eq_to(self, a: Number, b: Number) -> Number:
        return Scalars(self._assembler, TRUTH).and_(self.le_to(a, b), self.le_to(b, a))

    def lt_to(self, a: Number, b: Number) -> Number:
        return Scalars(self._assembler, TRUTH).not_(self.le_to(b, a))

    def max(self, a: Number, b: Number) -> Number:
        return self._of_two(self.gt, self.ge, a, b)

    def min(self, a: Number, b: Number) -> Number:
        return self._of_two(self.lt, self.le, a, b)

    def _of_two(
        self, beats: Callable[..., Number], matches: Callable[..., Number], a: Number, b: Number
    ) -> Number:
        """A tie goes to b, or else to a known 0. So 1/max(x, 0) is never negative."""
        if a == 0:
            a, b = b, a
        return self.extreme(beats, [a, b]) if type(b) is Cell else self.extreme(matches, [b, a])

    def extreme(self, beats: Callable[..., Number], row: list[Number]) -> Number:
        """The number that none beats, or NaN if there is one. Of 0 and -0 it may be either.

        A processor has one instruction for each choice here, which passes on a NaN in the second place only.
        """
        *others, _ = row
        while len(row) > 1:
            pairs = zip(row[len(row) % 2 :: 2], row[len(row) % 2 + 1 :: 2], strict=True)
            row = [*row[: len(row) % 2], *(self.select(beats(a, b), a, b) for a, b in pairs)]
        if not self._is_real or not (others := [a for a in others if type(a) is Cell or a != a]):
            return row[0]
        pairs = zip(others[::2], [*others[1::2], others[-1]], strict=False)
        is_nan = [self._binary("uno", lambda a, b: np.isnan(a) | np.isnan(b), a, b) for a, b in pairs]
        return self.select(functools.reduce(Scalars(self._assembler, TRUTH).or_, is_nan), math.nan, row[0])

    def clamp(self, low: Number, a: Number, high: Number) -> Number:
        return self.min(self.max(a, low), high)

    def neg(self, a: Number) -> Number:
        return self.mul(a, -1.0) if self._is_real else self.sub(0, a)

    def abs(self, a: Number) -> Number:
        return self._intrinsic("fabs", abs, a) if self._is_real else self.max(a, self.neg(a))

    def sign(self, a: Number) -> Number:
        zero, one = self._dtype.type(0).item(), self._dtype.type(1).item()
        return self.select(self.lt(zero, a), one, self.select(self.lt(a, zero), -one, a))

    def is_finite(self, a: Number) -> Number:
        return self.lt(self.abs(a), math.inf)

    def sqrt(self, a: Number) -> Number:
        return self._intrinsic("sqrt", np.sqrt, a)

    def floor(self, a: Number) -> Number:
        return self._intrinsic("floor", np.floor, a)

    def ceil(self, a: Number) -> Number:
        return self._intrinsic("ceil", np.ceil, a)

    def round(self, method: int, a: Number) -> Number:
        if method == lax.RoundingMethod.TO_NEAREST_EVEN:
            return self._intrinsic("rint", np.rint, a)
        return self._intrinsic("round", lambda a: np.trunc(a) + np.trunc(2 * np.modf(a)[0]), a)

    def square(self, a: Number) -> Number:
        return self.mul(a, a)

    def one_minus_square(self, a: Number) -> Number:
        return self.mul(self.sub(1.0, a), self.add(1.0, a))

    def integer_pow(self, n: int, a: Number) -> Number:
        one = self._dtype.type(1).item()
        if n < 0:
            return self.div(one, self.integer_pow(-n, a))
        if n == 0:
            return one
        even_part = self.square(self.integer_pow(n // 2, a))
        return self.mul(even_part, a if n % 2 else one)

    def rsqrt(self, a: Number) -> Number:
        return self.div(1.0, self.sqrt(a))

    def logistic(self, a: Number) -> Number:
        return self.div(1.0, self.add(1.0, self._in_c("exp", self.neg(a))))


def _divisor(b: Number) -> Number:
    if type(b) is Cell or b < 1:
        raise Unknown("of dividing integers")
    return b
