"""What interval arithmetic proves: constants over a region, and the bound of a run."""
