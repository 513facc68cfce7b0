"""Programs as machine code. Each is first compiled in haste, and optimised once its running time repays that.

Both forms give the same results to the last bit, so neither the clock nor a cache decides anything.
"""

import ctypes
import functools
import itertools
import os
import re
import threading
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sthybrid.compiler import disk_cache
from sthybrid.compiler.notice import compiling
from sthybrid.compiler.processor import processor
from sthybrid.compiler.programs.assembly import REAL, WHOLE, Unfit
from sthybrid.compiler.programs.program import Placement, Program, entries_of, record_of
from sthybrid.numerics.interrupts import waited_for

# Optimising makes a program about twice as fast. It takes a second for this many instructions, and grows as
# their square; a short program takes at least the second number of seconds.
_ONE_SECOND, _SECONDS_TO_START = 15_000, 0.01
_LONGEST_OPTIMISED = 50_000  # instructions. A longer program gains little, and would take a minute.
# A shared loop is also vectorised, which gains a further fifth. That takes time in proportion to its length,
# whereas a long formula can take half a minute.
_SHARED_IN_A_SECOND = 10_000
_LONGEST_VECTORISED = 25_000  # instructions, of a program that holds a model's formulas
MOST_COPIED = 512  # entries of a result
_OLDEST_LLVMLITE = (0, 46)  # as in pyproject.toml. Installing an older numba later brings an older one.
_lock = threading.Lock()  # LLVM's context is not safe for threads


class _Results:
    """The small ones are copied out together, so that whoever keeps one does not keep the whole memory."""

    def __init__(self, places: Sequence[Placement]) -> None:
        self._large = [(k, place) for k, place in enumerate(places) if place.size > MOST_COPIED]
        self._narrower = [(k, a.dtype) for k, a in enumerate(places) if a.dtype not in (REAL, WHOLE)]
        small = [place for place in places if place.size <= MOST_COPIED]
        self._entries = entries_of(small)
        firsts = itertools.accumulate((place.size for place in small), initial=0)
        packed = [place._replace(first=first) for place, first in zip(small, firsts, strict=False)]
        self._record = record_of(packed, len(self._entries))

    def read(self, memory: np.ndarray) -> list[np.ndarray]:
        record = np.ndarray((), self._record, memory[self._entries])
        results = list(map(record.__getitem__, self._record.names or ()))
        for k, place in self._large:
            results.insert(k, place.view(memory))
        for k, dtype in self._narrower:
            results[k] = results[k].astype(dtype)
        return results


class MachineCode:
    """A program that can be called with the leaves of its arguments, and returns those of its results.

    Making one raises Unfit if this process cannot run it. One that `is_shared` by many models is worth more
    work when it is optimised.
    """

    def __init__(self, program: Program, is_shared: bool = False) -> None:
        with _lock:
            # LLVM would abort the process on a symbol that it cannot find.
            for name in (*program.c_functions, *_stack_probes(llvm().get_process_triple())):
                if not llvm().address_of_symbol(name):
                    raise Unfit(f"the C library here lacks {name}")
        self._addresses = [(entry, array.ctypes.data) for entry, array in program.data.items()]
        self._arguments = record_of(program.arguments, program.size)
        self._results = _Results(program.results)
        self.program = program
        self.unpaid = _SECONDS_TO_START + (program.length / _ONE_SECOND) ** 2
        if is_shared:
            self.unpaid = min(self.unpaid, _SECONDS_TO_START + program.length / _SHARED_IN_A_SECOND)
        elif program.length > _LONGEST_OPTIMISED:
            self.unpaid = np.inf
        self._vectorises = is_shared
        self._engines: list[object] = []  # they own the code, which another thread may still be running
        self.load(optimised=False)

    def __call__(self, leaves: Sequence[ArrayLike], linked: Sequence["MachineCode"] = ()) -> list[np.ndarray]:
        """`linked` are the programs that this one calls."""
        memory = self.new_memory(leaves)
        self.run(memory.ctypes.data, linked)
        return self.results_in(memory)

    def results_in(self, memory: np.ndarray) -> list[np.ndarray]:
        return self._results.read(memory)

    def run(self, memory: int, linked: Sequence["MachineCode"] = ()) -> None:
        """On the memory at this address."""
        started = time.perf_counter()
        self._function(memory)
        self.credit(time.perf_counter() - started, linked)

    def vectorise_too(self) -> None:
        """When it is optimised. That takes longer, and so comes later."""
        if self.program.length <= _LONGEST_VECTORISED:
            self._vectorises = True
            self.unpaid += self.program.length / _SHARED_IN_A_SECOND

    def new_memory(self, leaves: Sequence[ArrayLike] = ()) -> np.ndarray:
        """A memory in which all the arguments are set, or none."""
        memory = np.empty(self.program.size, np.int64)
        for entry, address in self._addresses:
            memory[entry] = address
        if leaves:
            np.ndarray((), self._arguments, memory)[()] = tuple(leaves)
        return memory

    def credit(self, seconds: float, linked: Sequence["MachineCode"] = ()) -> None:
        """Count this running time towards optimising the program. Those that it calls share it by length."""
        lengths = sum(code.program.length for code in linked)
        for code in (self, *linked):
            code.unpaid -= seconds if code is self else seconds * code.program.length / lengths
            if code.unpaid < 0:
                code.unpaid = np.inf
                code.load(optimised=True)

    def load(self, optimised: bool) -> None:
        ways = optimised, optimised and self._vectorises
        key = ("object", self.program.digest, *ways)
        with compiling():
            data = disk_cache.data_through(key, lambda: waited_for(_object_file, self.program.text, *ways))
        with _lock:
            engine = llvm().create_mcjit_compiler(llvm().parse_assembly(""), _machine(False))  # it owns both
            engine.add_object_file(llvm().ObjectFileRef.from_data(data))
            engine.finalize_object()
            self._engines.append(engine)
            self.address = engine.get_function_address("run")
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.address)


class Linked:
    """Programs for another to call, all with the same last argument. Their memories lie in one block."""

    def __init__(self, codes: Sequence[MachineCode]) -> None:
        memories = [code.new_memory() for code in codes]
        self.codes = codes
        self._blank = np.concatenate(memories).view(REAL)
        self._firsts = np.cumsum([0, *map(len, memories[:-1])]).tolist()
        lasts = [code.program.arguments[-1] for code in codes]
        self.entries = np.array(
            [first + last.entries for first, last in zip(self._firsts, lasts, strict=True)]
        )

    def block(self, last: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]]]:
        """A block with this last argument, and the addresses of each program and of its memory there."""
        block = self._blank.copy()
        block[self.entries] = last
        base = block.ctypes.data
        return block, [
            (code.address, base + 8 * first) for code, first in zip(self.codes, self._firsts, strict=True)
        ]


def _stack_probes(triple: str) -> tuple[str, ...]:
    """The functions that LLVM calls of its own accord, where a stack frame is larger than a page."""
    if "windows" not in triple:
        return ()
    return ("___chkstk_ms",) if triple.startswith("x86_64") and triple.endswith("gnu") else ("__chkstk",)


def _object_file(text: str, optimised: bool, vectorises: bool) -> bytes:
    with _lock:
        # LLVM's passes may fuse an fmuladd or not, as they like. An fma leaves them no choice.
        fuses = "+fma" in processor()[1].split(",")
        module = llvm().parse_assembly(text.replace("@llvm.fmuladd.", "@llvm.fma.") if fuses else text)
        machine = _kept_machine(optimised)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        if vectorises and fuses:
            options = llvm().create_pipeline_tuning_options(speed_level=2)
            options.slp_vectorization = True
            options.loop_vectorization = False
            options.loop_unrolling = False
            builder = llvm().create_pass_builder(machine, options)
            builder.getModulePassManager().run(module, builder)
        return machine.emit_object(module)


def _machine(optimised: bool) -> Any:
    target = llvm().Target.from_triple(llvm().get_process_triple())
    return target.create_target_machine(*processor(), opt=2 * optimised, jit=True)


_kept_machine = functools.cache(_machine)


@functools.cache
def llvm() -> Any:
    """llvmlite's binding, ready for use. Raises Unfit if it cannot be had."""
    try:
        import llvmlite

        if tuple(map(int, re.findall(r"\d+", llvmlite.__version__)[:2])) < _OLDEST_LLVMLITE:
            raise Unfit(f"llvmlite {llvmlite.__version__} is too old")
        from llvmlite import binding
    except (ImportError, OSError) as error:
        raise Unfit(f"llvmlite cannot be loaded ({error})") from None
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    if os.name == "nt":
        binding.load_library_permanently("ucrtbase.dll")
    # An engine makes the symbols of the process known.
    binding.create_mcjit_compiler(
        binding.parse_assembly(""), binding.Target.from_default_triple().create_target_machine()
    )
    return binding
