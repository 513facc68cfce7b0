"""Writing the text of one LLVM function. Nothing in it is computed twice, or needlessly.

A number here is a Python number if it is known while the function is written, and otherwise a `Cell`.
"""

import contextlib
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

# A Python number or a `Cell`. Which of them depends on what is known, so this is left unchecked.
Number = Any
REAL, WHOLE, TRUTH = np.dtype(float), np.dtype(np.int64), np.dtype(bool)
TYPES: dict[np.dtype, str] = {REAL: "double", TRUTH: "i1", WHOLE: "i64"}
TYPES |= {np.dtype(np.uint64): "i64", np.dtype(np.int32): "i32", np.dtype(np.uint32): "i32"}
# LLVM's time grows faster than the length of a block without branches. A branch that is never taken ends one.
_LONGEST_BLOCK = 400
MOST_WRITTEN = 150_000  # instructions, beyond which XLA's loops over arrays are the better code
# `nobuiltin` keeps LLVM from replacing a call of the C library by another that rounds differently.
_PURE = "nobuiltin nounwind willreturn memory(none)"


class Unfit(Exception):
    """This function cannot be a program, so XLA compiles it. The message says why, for a user."""


class Unknown(Unfit):
    """The function has a primitive for which programs have no rule."""

    def __init__(self, name: str) -> None:
        super().__init__(f"it uses the operation {name}")


class Cell:
    """A value that is known only when the program runs: `template`, filled in with its operands."""

    __slots__ = ("name", "template", "operands", "is_needed")

    def __init__(self, name: str, template: str = "", operands: tuple[Number, ...] = ()) -> None:
        self.name = name
        self.template = template
        self.operands = operands
        self.is_needed = False


class Assembler:
    """The function `run(memory)`. `depth` counts the branches and loops around the next instruction."""

    def __init__(self) -> None:
        self.memory = Cell("%memory")
        self.depth = 0
        # Those that it calls: the type and the number of their arguments.
        self.functions: dict[str, tuple[str, int]] = {}
        self.rows: list[Cell] = []
        self._effects: list[Cell] = []
        self._known: dict[tuple[object, ...], Cell] = {}
        self._pointers: list[str] = []
        self.count = 0
        self._begun = 0
        self._block = Cell("%entry")

    def text(self) -> tuple[str, int]:
        """The LLVM module, and how many instructions it has."""
        pending = list(self._effects)
        while pending:
            if type(cell := pending.pop()) is Cell and not cell.is_needed:
                cell.is_needed = True
                pending += cell.operands
        lines = [
            (f"{row.name} = " if row.name else "") + row.template.format(*map(_spelled, row.operands))
            for row in self.rows
            if row.is_needed
        ]
        head = [
            f"declare {kind} @{name}({', '.join([kind] * count)}) {_PURE}"
            for name, (kind, count) in self.functions.items()
        ]
        head += ["define void @run(ptr %memory) nounwind {", "entry:", "%never = icmp eq ptr %memory, null"]
        head += self._pointers
        return "\n".join([*head, *lines, "br label %exit", "exit:", "ret void", "}"]), len(lines)

    def spend(self, count: int) -> None:
        """Give up, before writing this many more instructions, if that would be too many."""
        if self.count + count > MOST_WRITTEN:
            raise Unfit(f"it has over {MOST_WRITTEN:,} operations on single numbers")

    def pure(self, *key: Any) -> Cell:
        """The instruction (template, *operands), which depends on nothing else."""
        known = key
        if 0.0 in key:  # 0 and -0 are equal as keys, but not as operands
            known = (key, *(repr(part) for part in key if isinstance(part, float)))
        if (cell := self._known.get(known)) is None:
            cell = self._known[known] = self.fresh(*key)
        return cell

    def fresh(self, template: str, *operands: Number) -> Cell:
        if self.count > self._begun + _LONGEST_BLOCK and not template.startswith("phi"):
            self.effect("br i1 %never, label %exit, label {}", label := self._label())
            self._begin(label)
        self.count += 1
        self.rows.append(cell := Cell(f"%v{self.count}", template, operands))
        return cell

    def effect(self, template: str, *operands: Number) -> None:
        """An instruction without a result, which is always kept."""
        self.count += 1
        self.rows.append(cell := Cell("", template, operands))
        self._effects.append(cell)

    def pointer(self, entry: int) -> Cell:
        """The address that the caller has put in this entry of the memory."""
        self._pointers += [
            f"%at{entry} = getelementptr double, ptr %memory, i64 {entry}",
            f"%data{entry} = load ptr, ptr %at{entry}",
        ]
        return Cell(f"%data{entry}")

    def switch(
        self, index: Cell, branches: Sequence[Callable[[], list[Number]]], types: Sequence[np.dtype]
    ) -> list[Number]:
        """branches[index](), of which no other is run. The index is a 32-bit integer."""
        labels = [self._label() for _ in branches]
        end = self._label()
        ends: list[Cell] = []
        results = []
        cases = " ".join(f"i32 {k}, label {label.name}" for k, label in enumerate(labels))
        self.effect(f"switch i32 {{}}, label {labels[-1].name} [{cases}]", index)
        for label, branch in zip(labels, branches, strict=True):
            self._begin(label)
            with self._scope():
                results.append(branch())
            ends.append(self._block)
            self.effect("br label {}", end)
        self._begin(end)
        ways = ", ".join(f"[{{}}, {block.name}]" for block in ends)
        return [
            same[0] if len(set(map(_spelled, same))) == 1 else self.fresh(f"phi {TYPES[dtype]} {ways}", *same)
            for dtype, same in zip(types, zip(*results, strict=True), strict=True)
        ]

    def loop(
        self,
        going: Callable[[list[Cell]], Number],
        body: Callable[[list[Cell]], list[Number]],
        first: Sequence[Number],
        types: Sequence[np.dtype],
    ) -> list[Number]:
        """The state after `while going(state): state = body(state)`."""
        before, top, inside, end = self._block, self._label(), self._label(), self._label()
        self.effect("br label {}", top)
        self._begin(top)
        state = [self.fresh(f"phi {TYPES[dtype]} [{{}}, {{}}], [{{}}, {{}}]") for dtype in types]
        with self._scope():
            self.effect("br i1 {}, label {}, label {}", going(state), inside, end)
            self._begin(inside)
            for cell, old, new in zip(state, first, body(state), strict=True):
                cell.operands = old, before, new, self._block
            self.effect("br label {}", top)
        self._begin(end)
        return list(state)

    def _label(self) -> Cell:
        self.count += 1
        return Cell(f"%b{self.count}")

    def _begin(self, label: Cell) -> None:
        self._block, self._begun = label, self.count
        self.effect(f"{label.name[1:]}:")

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        """What is computed inside a branch or a loop cannot be used again after it."""
        count = len(self._known)
        self.depth = self.depth + 1
        yield
        self.depth -= 1
        while len(self._known) > count:
            self._known.popitem()


def _spelled(operand: Number) -> str:
    if type(operand) is Cell:
        return operand.name
    if isinstance(operand, float):  # by its bits, which is exact and also spells NaN and infinity
        return "0x" + struct.pack(">d", operand).hex()
    return str(operand).lower()
