"""The formulas of a model that was written in Python, read back from what its functions do."""

import contextlib
import copy
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.compiler.programs.assembly import TYPES, Assembler, Cell, Number, Unfit
from sthybrid.compiler.programs.flattening import Flattener
from sthybrid.compiler.programs.scalars import Scalars
from sthybrid.compiler.programs.storage import Storage
from sthybrid.core.unsaved import Text, UnsavedFunction, text_of
from sthybrid.hybrid.automaton import Automaton, Function, Mode
from sthybrid.hybrid.engine.model.system import System
from sthybrid.numerics.precision import float64
from sthybrid.numerics.tracing.jaxprs import name_of, walk
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn

_LONGEST, _MOST_VARIABLES = 120, 24  # characters in a formula; variables of a model
_ATOM = 9
# The form of each operation, and how tightly it binds.
_FORMS = {
    **{"or": ("{} or {}", 1), "and": ("{} and {}", 2), "not": ("not {}", 3)},
    **{"lt": ("{} < {}", 4), "le": ("{} <= {}", 4), "gt": ("{} > {}", 4), "ge": ("{} >= {}", 4)},
    **{"eq": ("{} = {}", 4), "ne": ("{} ≠ {}", 4), "add": ("{} + {}", 5), "sub": ("{} - {}", 5)},
    **{"mul": ("{}*{}", 6), "div": ("{}/{}", 6), "neg": ("-{}", 6), "pow": ("{}^{}", 8)},
}
# JAX writes these out in many operations.
_WHOLE = {name: name for name in ("softplus", "logaddexp", "hypot")} | {"remainder": "mod"}


@float64
def spelled(model: Automaton) -> Automaton:
    """The model with stand-ins that hold the text of its Python functions. It can be shown, but not run."""
    if model.spec.origin or len(model.spec.names) > _MOST_VARIABLES:
        return model
    try:
        with warnings.catch_warnings(action="ignore"):  # a run gives them
            traces = System.of(model).traces
    except ModelError:
        return model

    def stand_in(function: Function | None, traced: ClosedJaxpr, role: str) -> Function | None:
        if function is None:
            return None
        has_whole_text = hasattr(function, "text") and "…" not in str(function.text)
        if has_whole_text:
            return function
        return UnsavedFunction(_text(model, function, traced, role))

    shown = copy.copy(model)
    shown.modes = {
        name: Mode(stand_in(mode.flow, flow, "flow"), stand_in(mode.invariant, invariant, "invariant"))
        for (name, mode), flow, invariant in zip(
            model.modes.items(), traces.flows, traces.invariants, strict=True
        )
    }
    shown.edges = tuple(
        dataclasses.replace(
            edge,
            guard=stand_in(edge.guard, trigger, "guard"),
            crossing=stand_in(edge.crossing, trigger, "crossing"),
            reset=stand_in(edge.reset, reset, "reset"),
        )
        for edge, trigger, reset in zip(model.edges, traces.triggers, traces.resets, strict=True)
    )
    return shown


def _text(model: Automaton, function: Function, traced: ClosedJaxpr, role: str) -> Text:
    """A formula, or one for each variable that changes. Where none can be had, the function's name."""
    own = model.spec
    assembler = Assembler()
    storage = Storage(assembler)
    storage.of = {dtype: _Spelling(assembler, dtype) for dtype in TYPES}
    name = text_of(function)
    if not isinstance(name, str) or name in ("", "…"):
        name = f"{role}(…)"
    parameters = [f"p{each[1:]}" if each.partition("[")[0] == "x" else each for each in own.parameter_names]
    given = [
        np.array([Cell(next(names, "…")) for _ in range(aval.size)], object).reshape(aval.shape)
        for aval, names in zip(traced.in_avals, map(iter, (own.names, "t", parameters, (), ())), strict=False)
    ]
    with contextlib.suppress(Unfit), np.errstate(all="ignore"):
        found = storage.numbers(_Speller(storage, packs=False).call(traced, given)[0]).ravel()
        texts = [_formula(number, name) for number in found]
        if role not in ("flow", "reset"):
            return texts[0] if len(texts) == 1 else name
        formulas = dict(zip(own.names, texts, strict=True))
        if role == "reset":
            return {x: text for x, text in formulas.items() if text != x}
        return {x: text for x, text in formulas.items() if text != "0"}
    return name


def _formula(number: Number, name: str) -> str:
    try:
        return _written(number, _LONGEST)[0]
    except Unfit:
        return name


def _written(number: Number, room: int) -> tuple[str, int]:
    """The text of a number in at most `room` characters, and how tightly it binds."""
    if type(number) is bool:
        return str(number).lower(), _ATOM
    if type(number) is not Cell:
        return f"{number:.6g}", _FORMS["neg"][1] if number < 0 else _ATOM
    if not number.template:
        return number.name, _ATOM
    if " " in number.template or room < 1:  # an instruction that no formula has, such as those of a loop
        raise Unfit("no formula")
    places = ", ".join(["{}"] * len(number.operands))
    as_call = f"{number.template}({places})", 0  # its own brackets enclose the operands, so none needs more
    form, binding = _FORMS.get(number.template, as_call)
    parts: list[str] = []
    for k, operand in enumerate(number.operands):
        text, own = _written(operand, room - 1 - sum(map(len, parts)))
        if (number.template, k, text[0]) == ("add", 1, "-") and own > binding:
            form, text = "{} - {}", text[1:]
        is_strict = number.template == "pow" or (k > 0 and number.template in ("sub", "div"))
        is_loose = own <= binding if is_strict else own < binding
        follows_sign = binding > _FORMS["lt"][1] and (k > 0 or number.template == "neg")  # as in a*(-b)
        needs_brackets = is_loose or (follows_sign and text[0] == "-")
        parts.append(f"({text})" if needs_brackets else text)
    if len(text := form.format(*parts)) > room:
        raise Unfit("too long")
    return text, binding or _ATOM


class _Spelling(Scalars):
    """Its cells have the name of an operation in place of an instruction."""

    def __init__(self, assembler: Assembler, dtype: np.dtype) -> None:
        super().__init__(assembler, dtype)
        self._templates = {name: name for name in self._templates}
        self._select = "if"

    def _in_c(self, name: str, *operands: Number) -> Number:
        return self._assembler.pure(name, *operands)

    def _intrinsic(self, name: str, fold: Callable[..., Number], *operands: Number) -> Number:
        return self._in_c({"fabs": "abs", "rint": "round"}.get(name, name), *operands)

    def extreme(self, beats: Callable[..., Number], row: list[Number]) -> Number:
        if Cell not in map(type, row):
            return super().extreme(beats, row)
        return functools.reduce(functools.partial(self._in_c, "max" if beats == self.gt else "min"), row)

    def _of_two(
        self, beats: Callable[..., Number], matches: Callable[..., Number], a: Number, b: Number
    ) -> Number:
        return self.extreme(beats, [a, b])

    def primitive(self, name: str, params: dict[str, Any]) -> Callable[..., Number]:
        plain = super().primitive(name, params)
        if name not in ("gt", "ge", "neg", "not", "sign", "logistic"):
            return plain
        return lambda *operands: (
            self._in_c(name, *operands) if Cell in map(type, operands) else plain(*operands)
        )

    def mul(self, a: Number, b: Number) -> Number:
        if a == 0:
            return a
        if b == 0:
            return b
        return super().mul(a, b)

    def converted(self, dtype: np.dtype, a: Number) -> Number:
        return a if type(a) is Cell and dtype.kind == "f" else super().converted(dtype, a)

    def integer_pow(self, n: int, a: Number) -> Number:
        return self._in_c("pow", a, n)

    def square(self, a: Number) -> Number:
        return self._in_c("pow", a, 2)


class _Speller(Flattener):
    def call(self, traced: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
        return walk(
            traced, arguments, self._rule, self._constant, lambda equation: name_of(equation) in _WHOLE
        )

    def _rule(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if (name := _WHOLE.get(name_of(equation))) is None:
            return super()._rule(equation, operands)
        call = np.frompyfunc(lambda *numbers: self._storage.assembler.pure(name, *numbers), len(operands), 1)
        return [np.asarray(call(*map(self._storage.numbers, operands)), object)]
