"""The solver for automata. `run` drives the compiled `loop`; the other modules are its steps."""
