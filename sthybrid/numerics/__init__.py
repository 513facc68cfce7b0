"""Numerical tools that know nothing of hybrid systems: precision, compilation, rounding, maximisation."""
