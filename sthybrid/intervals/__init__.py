"""Interval enclosures of JAX functions."""
