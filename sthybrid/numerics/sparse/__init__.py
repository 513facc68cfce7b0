"""Sparse Jacobians: their pattern, how to compute them, and the linear systems of an implicit step."""
