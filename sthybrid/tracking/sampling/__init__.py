"""Taking samples: one at a time, in a closed-form loop, or as an automaton."""
