"""A script that never reads result.status must still hear that its run ended early: x' = x^2 escapes at t = 1."""

import warnings

from sthybrid import Automaton, Mode, simulate

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    simulate(Automaton(state=1.0, modes={"m": Mode(lambda x: x * x)}), t_end=0.5)
    assert not [w for w in caught if "sthybrid" in w.category.__module__], "a false alarm"
    result = simulate(Automaton(state=1.0, modes={"m": Mode(lambda x: x * x)}), t_end=2)
assert any(result.message in str(w.message) for w in caught), "the run failed in silence"
