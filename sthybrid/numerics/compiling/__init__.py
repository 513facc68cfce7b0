"""Compiled code: its keys, its caches in memory and on disk, and loops under JAX's transformations."""
