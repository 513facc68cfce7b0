"""The columns that describe a run of a tracking problem. Nothing here imports JAX."""

# In a sweep, with the type of each. They follow the status.
SWEEP_COLUMNS: dict[str, type] = {
    "verdict": str,
    "samples": int,
    "entry_time": float,
    "worst_error": float,
    "final_error": float,
    "final_V": float,
    "margin": float,
}

# In a comparison. They are keys of the result's `to_dict()`, and follow the trigger.
COMPARISON_COLUMNS = (
    "status",
    "samples",
    "evaluations",
    "entry_time",
    "worst_error",
    "final_error",
    "verdict",
    "message",
    "warnings",
)
