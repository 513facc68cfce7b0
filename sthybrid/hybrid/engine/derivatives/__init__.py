"""The derivatives of a run, which the host carries along beside its values."""
