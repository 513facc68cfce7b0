"""What every kind of model shares: its description, its run, and the arc and the claims of that run."""
