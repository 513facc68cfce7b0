"""Machine code on processors and systems other than this one."""

import re
from types import SimpleNamespace

import pytest

from sthybrid.compiler import disk_cache, machine_code
from sthybrid.compiler.programs.assembly import Unfit

LARGE_FRAME = """
define void @run() {
  %frame = alloca [9000 x i8]
  store volatile i8 0, ptr %frame
  ret void
}"""


def test_the_cache_tells_processors_apart_by_their_features(tmp_path, monkeypatch):
    monkeypatch.setenv("STHYBRID_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(disk_cache, "_machine", disk_cache._machine.__wrapped__)

    def code_on(features, made):
        monkeypatch.setattr(disk_cache, "processor", lambda: ("a name", features))
        return disk_cache.data_through("a key", lambda: made)

    assert [code_on("+fma", 1), code_on("-fma", 2), code_on("+fma", 3)] == [1, 2, 1]


@pytest.mark.parametrize("system", ["pc-windows-msvc", "w64-windows-gnu", "unknown-linux-gnu"])
def test_the_stack_probes_are_those_that_llvm_calls(system):
    llvm = machine_code.llvm()
    triple = f"{llvm.get_process_triple().partition('-')[0]}-{system}"
    module = llvm.parse_assembly(LARGE_FRAME)
    module.triple = triple
    assembly = llvm.Target.from_triple(triple).create_target_machine().emit_assembly(module)
    assert set(re.findall(r"\w*chkstk\w*", assembly)) == set(machine_code._stack_probes(triple))


def test_a_program_is_unfit_where_its_stack_probe_is_missing(monkeypatch):
    monkeypatch.setattr(machine_code, "_stack_probes", lambda triple: ("no_such_probe",))
    with pytest.raises(Unfit, match="lacks no_such_probe"):
        machine_code.MachineCode(SimpleNamespace(c_functions=()))
