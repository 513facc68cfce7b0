"""Errors, settings, times and the version. Nothing here imports JAX."""
