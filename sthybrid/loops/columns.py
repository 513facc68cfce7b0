"""The columns that describe a run of a sampled loop. Nothing here imports JAX."""

# In a sweep, with the type of each. They follow the status and any verdict on claims.
SWEEP_COLUMNS: dict[str, type] = {"samples": int, "smallest_step": float, "largest_difference": float}

# In a comparison. They are keys of the result's `to_dict()`, and follow the trigger.
COMPARISON_COLUMNS = (
    "status",
    "samples",
    "largest_difference",
    "verdict",
    "violated_at",
    "margin",
    "message",
    "warnings",
)
