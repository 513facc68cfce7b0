# An imported location with the flow `false` lets time pass to t_end, and the run is "finished".
# In SpaceEx no time passes there (docs/how-to/spaceex.md), so the run ends at t = 1.
import sys
import tempfile
from pathlib import Path

import sthybrid
from sthybrid import simulate


def is_right():
    from sthybrid.cli.main import main

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "u.xml").write_text("""<sspaceex><component id="s"><param name="x" type="real"/>
            <location id="1" name="a"><invariant>x &lt;= 1</invariant><flow>x' == 1</flow></location>
            <location id="2" name="b"><flow>false</flow></location>
            <transition source="1" target="2"><guard>x &gt;= 1</guard></transition></component></sspaceex>""")
        Path(folder, "u.cfg").write_text('initially = "x == 0 & loc(s)==a"\ntime-horizon = 5')
        if main(["import", f"{folder}/u.xml", "--out", f"{folder}/u.toml"]):
            return True
        r = simulate(sthybrid.load(f"{folder}/u.toml"))
    print(r.status, r.t)
    return abs(r.t - 1) < 1e-9


try:
    sys.exit(0 if is_right() else 1)
except sthybrid.ModelError as error:
    print("refused:", error)
