"""The columns that describe a run of an automaton. Nothing here imports JAX."""

# In a sweep, with the type of each. They follow the status and any verdict on claims.
SWEEP_COLUMNS: dict[str, type] = {"jumps": int, "mode": str, "zeno_time": float}
