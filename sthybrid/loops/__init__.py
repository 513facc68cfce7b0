"""Sampled control loops: a thin layer over the automaton, with the ideal loop beside it."""
