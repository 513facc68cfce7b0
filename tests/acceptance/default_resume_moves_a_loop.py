# A loop is resumed at t = 1 with x set to 5. results.md: the arc gets a jump named resume, and at the time of a jump one
# gets the state after it. So states, arc(1) and the saved and loaded run must all give 5.
import tempfile

import numpy as np

import sthybrid

loop = sthybrid.SampledLoop(plant=lambda x, u: u, control=lambda x: -x, period=0.3, state=1.0)
run = sthybrid.simulate(loop, t_end=1).resume(t_end=2, state=5.0, t_eval=[1.0])
with tempfile.TemporaryDirectory() as folder:
    sthybrid.save_run(run, folder)
    loaded = sthybrid.load_run(folder).states
found = {"states": run.states, "arc(1)": run.arc(1.0), "loaded states": loaded}
assert all(np.allclose(x, 5) for x in found.values()), (found, set(run.arc.jump_edges))
