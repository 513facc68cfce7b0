"""Where XLA compiles a loop on small arrays, it becomes one native function, and ten times as fast."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.usefixtures("optimised")

# It has too many variables for a program.
RUN = (
    "import sthybrid as sh; "
    'sh.simulate(sh.Automaton(state=[1.0] * 200, modes={"on": sh.Mode(lambda x: -x[::-1])}), t_end=1)'
)
REFUSE = 'from sthybrid.numerics import unstable; unstable.NATIVE_OPTIONS["no_such_option"] = ""; '


@pytest.mark.parametrize(("code", "is_one"), [(RUN, True), (REFUSE + RUN, False)], ids=["native", "refused"])
@pytest.mark.slow
def test_xla_emits_one_object_file_for_the_loop(code, is_one, tmp_path):
    environment = os.environ | {"XLA_FLAGS": f"--xla_dump_to={tmp_path}", "STHYBRID_CACHE": ""}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    count = len(list(tmp_path.glob("*lambda*.o")))
    assert count == 1 if is_one else count > 1
