"""From the text of a formula to its steps, by operator precedence and without recursion."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from sthybrid.base.errors import suggestion
from sthybrid.formulas.arrays import NAMED, Index, ShapeError, frozen, is_defined, shape_of
from sthybrid.formulas.formula import Call, Formula, Instruction
from sthybrid.formulas.operations import (
    ALIASES,
    COMPARISONS,
    DRAWS,
    FUNCTIONS,
    LOGIC,
    Draw,
    Operation,
    Operator,
    on_floats,
)
from sthybrid.formulas.scope import Scope
from sthybrid.formulas.tokens import (
    COMMA_IN_NUMBER,
    DECIMAL_COMMA,
    LEADING_ZERO,
    FormulaError,
    Token,
    normal,
    tokenize,
)

MOST_CHARACTERS = 500_000
MOST_NESTING = 200
MOST_EXPONENT = 1_000_000

_BINARY = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "@": 6, "^": 8}
_PREFIX = {"not": 3, "-": 7, "+": 7}
_OF_ONE = Operation(lambda argument: argument)  # what a function of one argument is checked against
_CALLS = ("held", "der")
_INDEX = re.compile(r" *(-?[0-9]{1,9})? *(?:(:) *(-?[0-9]{1,9})? *)?")
_NOISE = (
    "Noise in a flow is not supported. Instead, add a state variable w, use it in the flow, and redraw it on "
    'an edge with every = 0.01 and reset = { w = "normal(0, 1)" }.'
)
_DELAY = (
    "{0!r} is not a function: its present value is just {0}. A delay in a flow, as in {0}(t - 1), is not "
    "supported. Approximate it by a chain of first-order lags, or store a sample of {0} in a variable and "
    "apply it later, on an edge with after = 1. For a product, write {0}*(...)."
)
_MINUS_ONE = Instruction("constant", value=-1.0)


class _Operand(NamedTuple):
    """A finished part of the formula: its step, and where its text lies."""

    step: int
    start: int
    end: int
    is_condition: bool = False
    right: "_Operand | None" = None  # the b of an unbracketed a < b, from which a chain goes on

    def error(self, message: str) -> FormulaError:
        return FormulaError(message, self.start, self.end)


@dataclass
class _Pending:
    """An operator or an open bracket that waits for operands. Brackets have precedence 0."""

    token: Token
    precedence: int
    count: int
    function: str = ""
    tight_comma: Token | None = None  # one that stands between two digits
    first: int = 0  # the first step inside a bracket


def parse_formula(
    text: str, scope: Scope, level: str = "dynamics", *, condition: bool | None = False
) -> Formula:
    """The formula or condition `text` (with None, either), its constants worked out. Raises FormulaError."""
    if len(text) > MOST_CHARACTERS:
        message = f"This is longer than {MOST_CHARACTERS} characters, the limit for a formula."
        raise FormulaError(message, MOST_CHARACTERS, len(text))
    parser = _Parser(text, scope, level)
    result = parser.run()
    if condition and not result.is_condition:
        raise result.error("This is a number, but a condition is needed. Write a comparison, such as x >= 0.")
    if result.is_condition and condition is False:
        raise result.error(
            "This is a condition, but a number is needed. In place of a >= b, write a - b, which changes "
            "sign where a passes b."
        )
    return Formula(text, tuple(parser.steps))


class _Parser:
    def __init__(self, text: str, scope: Scope, level: str) -> None:
        self.text = text
        self.scope = scope
        self.level = level
        self.unread = map(self._with_logic, tokenize(text))
        self.tokens: list[Token] = []
        self.steps: list[Instruction] = []
        self.operands: list[_Operand] = []
        self.pending: list[_Pending] = []
        self.position = self.depth = 0

    def _with_logic(self, token: Token) -> Token:
        if token.kind == "name" and token.text.lower() in LOGIC and not self.scope.find(token.text):
            return token._replace(kind="symbol", text=token.text.lower())
        return token

    def _peek(self) -> Token:
        if self.position == len(self.tokens):
            self.tokens.append(next(self.unread))
        return self.tokens[self.position]

    def _next(self) -> Token:
        token = self._peek()
        self.position += 1
        return token

    def run(self) -> _Operand:
        while True:
            self._read_operand()
            token = self._read_suffixes()
            if token.kind == "end":
                self._reduce(1)
                if self.pending:
                    closing = "]" if self.pending[-1].function == "[" else ")"
                    raise self.pending[-1].token.error(f"This bracket is never closed. Add a {closing}.")
                return self.operands[0]
            if token.text == ",":
                self._comma(token)
            elif token.text in _BINARY:
                self._check_spacing(token)
                self._reduce(_BINARY[token.text] + (token.text == "^"))  # ^ groups to the right
                self.pending.append(_Pending(token, _BINARY[token.text], 2))
            else:
                raise self._missing_operator(token)

    def _read_operand(self) -> None:
        """Take signs and opening brackets, up to and including a number or a name."""
        while True:
            token = self._next()
            if token.kind == "name" and self._peek().text == "(":
                self._open(token._replace(end=self._next().end), self._function(token))
            elif token.kind == "name":
                return self._push(self.scope.resolve(token, self.level), token.start, token.end)
            elif token.kind == "number":
                return self._push(Instruction("constant", value=float(token.text)), token.start, token.end)
            elif token.text in ("(", "["):
                self._open(token, token.text.strip("("))
            elif token.text in _PREFIX:
                self.pending.append(_Pending(token, _PREFIX[token.text], 1))
            elif token.kind == "end" and self.position == 1:
                raise token.error("The formula is empty.")
            else:
                advice = (
                    " For an absolute value, write abs(x)." if self.text.startswith("|", token.start) else ""
                )
                raise token.error(f"A number, a name or an opening bracket is missing here.{advice}")

    def _read_suffixes(self) -> Token:
        """Take closing brackets, indices and superscripts, and return the token after them."""
        while True:
            token = self._next()
            if token.kind == "superscript":
                self._push(Instruction("constant", value=float(token.text)), token.start, token.end)
                self._apply("pow", 2, self.operands[-2].start, token.end)
            elif token.text in (")", "]"):
                self._close(token)
            elif token.text == "[":
                self._index()
            else:
                return token

    def _index(self) -> None:
        """Take the rest of an index such as [0], [1, 2] or [0:2]."""
        text = ""
        while (token := self._next()).text != "]" and token.kind != "end":
            text += token.text + " "
        parts = [_INDEX.fullmatch(part) for part in text.replace("- ", "-").split(",")]
        if token.kind == "end" or not all(part and part[0].strip() for part in parts):
            advice = "An index is made of whole numbers from 0, as in x[0], A[0, 1] or x[0:2]."
            raise FormulaError(advice, self.operands[-1].end, token.end)
        key: list[int | tuple[int | None, int | None]] = []
        for part in filter(None, parts):
            first, colon, last = part.group(1, 2, 3)
            if colon:
                key.append((int(first) if first else None, int(last) if last else None))
            else:
                key.append(int(first))
        self._apply(Index(tuple(key)), 1, self.operands[-1].start, token.end)

    def _check_spacing(self, token: Token) -> None:
        """MATLAB reads [1 -2] as two entries."""
        around = self.text[token.start - 1], self.text[token.end : token.end + 1]
        if token.text in "+-" and around[0].isspace() and not around[1].isspace():
            brackets = (waiting for waiting in reversed(self.pending) if not waiting.precedence)
            if (bracket := next(brackets, None)) and bracket.function == "[":
                raise token.error(
                    "This could be one entry or two. Put a comma between two entries, as in [a, "
                    f"{token.text}b], or spaces around the {token.text}, as in [a {token.text} b]."
                )

    def _missing_operator(self, token: Token) -> FormulaError:
        before = self.tokens[self.position - 2]
        left, right = self.text[before.start : before.end], self.text[token.start : token.end]
        if token.text == "if":
            return token.error("In a formula, if is a function. Write if(condition, a, b).")
        if token.text == ":":
            return token.error("':' makes a range only in an index, as in x[0:2].")
        if token.text == "not":
            return token.error(
                f"{right!r} negates the condition after it. Join it to what comes before with 'and' or 'or', "
                "as in a > 0 and not b > 0."
            )
        advice = (
            DECIMAL_COMMA
            if before.kind == token.kind == "number"
            else f"For a product, write {left}*{right}."
        )
        if any(waiting.function == "[" for waiting in self.pending):
            advice = "Put a comma between two entries of an array, and a * in a product."
        return FormulaError(f"An operator is missing here. {advice}", before.start, token.end)

    def _function(self, token: Token) -> str:
        if normal(token.text) in self.scope.tables:
            return normal(token.text)
        name = normal(token.text).lower()
        name = ALIASES.get(name, name)
        if self.scope.shapes.get(self.scope.find(token.text) or "") and name not in (*FUNCTIONS, *NAMED):
            raise token.error(
                f"{token.text!r} is an array, whose entries take square brackets and count from 0. Write "
                f"{token.text}[0] for MATLAB's {token.text}(1)."
            )
        if name in (*FUNCTIONS, *NAMED):
            return name
        if name in _CALLS and not self.scope.find(token.text):
            self.scope.check_call(token, name, self.level)
            return name
        if name in DRAWS and not self.scope.find(token.text):
            if self.level != "reset":
                raise token.error(
                    f"{name} draws a new number at each jump, so only a reset can use it, or an edge's "
                    f"after. {_NOISE}"
                )
            return name
        if self.scope.find(token.text) in self.scope.state and self._peek().text == "t":
            raise token.error(_DELAY.format(token.text))
        if name in ("rand", "randn", "random", "noise", "wiener") and not self.scope.find(token.text):
            raise token.error(
                f"Unknown function {token.text!r}. {_NOISE} A reset can use {', '.join(DRAWS)}."
            )
        if (
            self.scope.find(token.text)
            or normal(token.text) in (*self.scope.definitions, *self.scope.controls)
            or name in ("t", "pi", "π")
        ):
            advice = f"For a product, write {token.text}*(...). For its value, write just {token.text}."
            raise token.error(f"{token.text!r} is not a function. {advice}")
        known = [*self.scope.tables, *FUNCTIONS, *NAMED, *self.scope.calls, *ALIASES]
        raise token.error(f"Unknown function {token.text!r}. {suggestion(name, known)}")

    def _open(self, token: Token, function: str = "") -> None:
        self.depth += 1
        if self.depth > MOST_NESTING:
            raise token.error(f"Brackets are nested more than {MOST_NESTING} deep, which is the limit.")
        self.pending.append(_Pending(token, 0, 1, function, first=len(self.steps)))

    def _comma(self, token: Token) -> None:
        self._reduce(1)
        before, after = self.tokens[self.position - 2], self._peek()
        tight = before.text.isdigit() and after.kind == "number" and after.start - before.end == 1
        if not (self.pending and self.pending[-1].function):
            raise token.error(f"A comma only separates the arguments of a function. {DECIMAL_COMMA}")
        if tight and LEADING_ZERO.match(after.text):
            raise token.error(COMMA_IN_NUMBER)
        self.pending[-1].count += 1
        if tight and self.pending[-1].function != "[":
            self.pending[-1].tight_comma = token

    def _close(self, token: Token) -> None:
        self._reduce(1)
        if not self.pending:
            raise token.error("This bracket was never opened. Remove it, or add a (.")
        bracket = self.pending.pop()
        self.depth -= 1
        if (bracket.function == "[") != (token.text == "]"):
            raise FormulaError("These brackets do not match.", bracket.token.start, token.end)
        if bracket.function == "[":
            self._apply("stack", bracket.count, bracket.token.start, token.end)
        elif bracket.function in _CALLS and bracket.function not in self.scope.tables:
            self._call(bracket, token.end)
        elif bracket.function:
            self._apply(self._operation(bracket), bracket.count, bracket.token.start, token.end)
        else:
            self.operands[-1] = self.operands[-1]._replace(
                start=bracket.token.start, end=token.end, right=None
            )

    def _operation(self, call: _Pending) -> Operator:
        """What a function stands for, if it has the right number of arguments."""
        name = call.function
        table = self.scope.tables.get(call.function)
        is_of_one_array = call.count == 1 and bool(self.steps[self.operands[-1].step].shape)
        if table is None and name in ("min", "max") and is_of_one_array:
            return "least" if name == "min" else "greatest"
        _check_count(call, _OF_ONE if table or name in NAMED else (FUNCTIONS | DRAWS)[name])
        return table or (Draw(name) if name in DRAWS else name)

    def _call(self, bracket: _Pending, end: int) -> None:
        """The argument of held or der becomes a formula of its own."""
        _check_count(bracket, _OF_ONE)
        _check_kinds(bracket.function, [operand := self.operands.pop()])
        steps = Formula("", tuple(self.steps[bracket.first :])).shifted(-bracket.first)
        del self.steps[bracket.first :]
        call = Call(bracket.function, Formula(self.text[operand.start : operand.end], tuple(steps)))
        self._push(Instruction("name", value=call, shape=call.formula.shape), bracket.token.start, end)

    def _reduce(self, precedence: int) -> None:
        """Apply the waiting operators that bind at least this tightly."""
        while self.pending and self.pending[-1].precedence >= precedence:
            waiting = self.pending.pop()
            symbol = waiting.token.text
            end = self.operands[-1].end
            if symbol in COMPARISONS:
                self._compare(symbol)
            elif waiting.count == 2:
                is_dotted = (sign := self.text[waiting.token.start]) == "."
                if sign in "×·⋅∙" and all(self.steps[own.step].shape for own in self.operands[-2:]):
                    raise waiting.token.error(
                        f"Between arrays {sign} could mean several products. Write @ for the dot product, "
                        "or .* to go entry by entry. Write out the entries of a cross product."
                    )
                self._apply("pow" if symbol == "^" else symbol, 2, self.operands[-2].start, end, is_dotted)
            elif symbol != "+":
                self._apply("neg" if symbol == "-" else symbol, 1, waiting.token.start, end)

    def _compare(self, symbol: str) -> None:
        """a < b, where a < b < c stands for a < b and b < c."""
        left, right = self.operands[-2:]
        if left.right is not None:
            self.operands.insert(-1, left.right)
        self._apply(symbol, 2, left.start, right.end)
        if left.right is not None:
            self._apply("and", 2, left.start, right.end)
        self.operands[-1] = self.operands[-1]._replace(right=right)

    def _apply(self, operation: Operator, count: int, start: int, end: int, is_dotted: bool = False) -> None:
        """Replace the last `count` operands by the result of an operation on them."""
        operands = self.operands[-count:]
        del self.operands[-count:]
        _check_kinds(operation, operands)
        steps = [self.steps[operand.step] for operand in operands]
        is_matrix_power = operation == "pow" and len(steps[0].shape) == 2 and not is_dotted
        if is_matrix_power and steps[1] == _MINUS_ONE:
            raise FormulaError(
                "This would invert each entry, and not the matrix. Formulas have no matrix inverse, so "
                "compute it beforehand and give it as a parameter. For the reciprocal of each entry, write "
                "1/A.",
                start,
                end,
            )
        try:
            shape = shape_of(operation, [step.shape for step in steps], is_dotted)
        except ShapeError as error:
            raise FormulaError(str(error), start, end) from None
        is_fixed = not (isinstance(operation, Draw) or (shape and operation in COMPARISONS))
        if is_fixed and all(step.operation == "constant" for step in steps):
            value = on_floats(operation, [step.value for step in steps])
            if not is_defined(value):
                advice = "It is undefined, or beyond the limit of 1.8e308."
                raise FormulaError(f"This has no finite real value. {advice}", start, end)
            return self._push(Instruction("constant", value=frozen(value), shape=shape), start, end)
        exponent = steps[-1].value if operation == "pow" and isinstance(steps[-1].value, float) else 0
        if abs(exponent) > MOST_EXPONENT:
            raise operands[1].error(f"This exponent is beyond the limit of ±{MOST_EXPONENT}.")
        if exponent == 2 and steps[0].operation == "norm":  # the root has no derivative at 0
            (inner,) = steps[0].operands
            last = len(self.steps)
            self.steps.append(Instruction("pow", (inner, operands[1].step), shape=self.steps[inner].shape))
            self.steps[operands[0].step] = Instruction("constant", value=0.0)
            return self._push(Instruction("sum", (last,)), start, end)
        return self._push(
            Instruction(operation, tuple(operand.step for operand in operands), shape=shape), start, end
        )

    def _push(self, step: Instruction, start: int, end: int) -> None:
        self.operands.append(_Operand(len(self.steps), start, end, step.is_condition))
        self.steps.append(step)


def _check_count(call: _Pending, function: Operation) -> None:
    _, least, most = function
    if call.tight_comma and call.count > least:
        advice = "Write decimals with a point, as in 0.5, and put a space after a comma between arguments."
        raise call.tight_comma.error(f"This may be a decimal comma. {advice}")
    if not least <= call.count <= most:
        wanted = f"{least}{' or more' if most > least else ''} argument{'s' if most > 1 else ''}"
        advice = " For the base b, write log(x)/log(b)." if call.function == "log" else ""
        raise call.token.error(f"{call.function} takes {wanted}, not {call.count}.{advice}")


def _check_kinds(operation: Operator, operands: list[_Operand]) -> None:
    for place, operand in enumerate(operands):
        wants_condition = operation in LOGIC or (operation == "if" and place == 0)
        if wants_condition and not operand.is_condition:
            raise operand.error(f"This is a number, and {operation!r} needs a condition such as x > 0.")
        if operand.is_condition and not wants_condition:
            raise operand.error(
                "This is a condition, but a number is needed. To turn it into 1 or 0, write if(condition, 1, "
                "0)."
            )
