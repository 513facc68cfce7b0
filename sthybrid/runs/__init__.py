"""Saved runs. `saving` has `save_run` and `load_run`; the other modules are the format."""
