"""Periodic orbits of automata. `search` finds a fixed point of the `return_map`, and `checks` confirms it."""
