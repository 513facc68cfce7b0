"""What the names in a formula refer to."""

import math
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING

from sthybrid.base.errors import suggestion
from sthybrid.formulas.arrays import Shape
from sthybrid.formulas.formula import Call, Definition, Formula, Instruction
from sthybrid.formulas.operations import ALIASES, FUNCTIONS
from sthybrid.formulas.tokens import Token, normal

if TYPE_CHECKING:
    from sthybrid.tables.table import Table


_PI = ("pi", "π")
_RUNNING = ("dynamics", "flow", "reset")


class Scope:
    """A model's names. A formula for a "parameter" sees the parameters, and one for the "dynamics" all names.

    Between them, one for the "start" also sees the state, and one of "time" also sees t. A "reset" may also
    draw, and a "flow" cannot use der.
    """

    def __init__(
        self,
        parameters: Iterable[str],
        state: Iterable[str],
        tables: Mapping[str, "Table"] | None = None,
        definitions: Mapping[str, Formula] | None = None,
        *,
        calls: Collection[str] = (),
    ) -> None:
        self.calls = calls  # which of held and der the kind of model has
        self.shapes: dict[str, Shape] = {}  # of the parameters and variables that have been read
        self.controls: dict[str, Call] = {}
        self.definitions = {normal(name): formula for name, formula in (definitions or {}).items()}
        self._steps: dict[str, Instruction] = {}  # of the definitions
        self.tables = {normal(name): table for name, table in (tables or {}).items()}
        self.parameters = dict.fromkeys(parameters)
        self.state = dict.fromkeys(state)
        self._declared = {normal(name): name for name in (*self.parameters, *self.state)}

    def find(self, name: str) -> str | None:
        """The parameter or variable that `name` means, as the model spells it."""
        return self._declared.get(normal(name))

    def defined(self, name: str) -> Instruction:
        """The step for a name of [define], all of whose own definitions have been read."""
        if name not in self._steps:
            last = self.definitions[name].steps[-1]
            is_constant = last.operation == "constant"
            self._steps[name] = (
                last
                if is_constant
                else Instruction("name", value=Definition.of(name, self.definitions), shape=last.shape)
            )
        return self._steps[name]

    def resolve(self, token: Token, level: str) -> Instruction:
        """The step that gives the value of a name."""
        name = self.find(token.text)
        plain = normal(token.text)
        if plain in self.definitions:
            for read in self.definitions[plain].names if level not in _RUNNING else ():
                self.resolve(token._replace(text=read), level)
            for call in sorted(self.definitions[plain].uses - {"arrays"}):
                self.check_call(token, call, level)
            return self.defined(plain)
        if (control := self.controls.get(plain)) is not None:
            if level not in _RUNNING:
                raise token.error(f"{token.text!r} is a control, which has no value before the run.")
            return Instruction("name", value=control, shape=control.formula.shape)
        if name in self.state and level in ("parameter", "time"):
            raise token.error(f"{name!r} is a state variable, and only parameters can be used here.")
        if name is not None:
            return Instruction("name", value=name, shape=self.shapes.get(name, ()))
        if plain == "t":
            if level not in (*_RUNNING, "time"):
                raise token.error("This value is fixed before the run, so it cannot depend on the time t.")
            return Instruction("name", value="t")
        # A model that has a pi of its own loses both spellings of the constant, so the two never mix.
        if plain in _PI and not any(map(self.find, _PI)):
            return Instruction("constant", value=math.pi)
        if plain.lower() in ("true", "false"):
            return Instruction("constant", value=plain.lower() == "true")
        raise token.error(f"Unknown name {token.text!r}. {self._advice(plain)}")

    def check_call(self, token: Token, call: str, level: str) -> None:
        """Refuse held or der where it has no meaning."""
        if call not in self.calls:
            kinds = 'kind = "loop" or "automaton"' if call == "der" else 'kind = "loop"'
            raise token.error(f"{call}(...) can be used only in models with {kinds}.")
        if level not in _RUNNING:
            raise token.error(f"This value is fixed before the run, so it cannot depend on {call}(...).")
        if call == "der" and level == "flow":
            raise token.error(
                "der(...) is a derivative along the flow and is computed from it, so neither a flow nor a "
                "control can depend on it. Write out the formula of the derivative instead."
            )

    def _advice(self, name: str) -> str:
        if name == "e":
            return "Write exp(x) for a power of Euler's number, or define e in [parameters]."
        if name in self.tables or name.lower() in FUNCTIONS or name.lower() in ALIASES:
            return f"The function takes its argument in brackets: {name}(x)."
        if name.lower() in ("inf", "infinity", "nan"):
            return "Every number must be finite."
        known = [
            *self._declared.values(),
            *self.definitions,
            *self.controls,
            "t",
            *([] if any(map(self.find, _PI)) else ["pi"]),
        ]
        for left in known:
            if name.startswith(left) and name[len(left) :] in known:
                return f"For a product, write {left}*{name[len(left) :]}."
        if greek := [other for other in known if _spelled(other) == _spelled(name)]:
            return f"Did you mean {greek[0]!r}?"
        close = suggestion(name, known)
        if close.startswith("Did"):
            return f"{close} If not, define it in [parameters]."
        return f"Define it in [parameters]. {close.replace('Choose from', 'Known names')}"


def _spelled(name: str) -> str:
    """A Greek letter written out, as omega for ω, and any other name as it is."""
    words = unicodedata.name(name, "").lower().split() if len(name) == 1 else []
    return words[-1].replace("lamda", "lambda") if words[:1] == ["greek"] else name.lower()
