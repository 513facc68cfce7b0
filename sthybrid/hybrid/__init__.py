"""Automata, event location, the solver loop and hybrid arcs. Knows nothing of optimisation."""
