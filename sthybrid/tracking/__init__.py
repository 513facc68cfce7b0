"""Self-triggered tracking of the minimiser of a time-varying convex objective."""
