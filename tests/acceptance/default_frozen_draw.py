# rng.normal() in a reset gives every jump the same number, with a ModelWarning.
# Independent draws differ.
import sys

import numpy as np

import sthybrid
from sthybrid import Automaton, Edge, Mode, simulate


def is_right():
    rng = np.random.default_rng(0)
    kick = Edge("m", every=1, reset=lambda x: x + rng.normal())
    kicks = np.diff(
        simulate(Automaton(state=0.0, modes={"m": Mode()}, edges=[kick]), t_end=4).arc.after.ravel()
    )
    print(kicks)
    return np.ptp(kicks) > 1e-6


try:
    sys.exit(0 if is_right() else 1)
except sthybrid.ModelError as error:
    print("refused:", error)
