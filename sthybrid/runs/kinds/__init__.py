"""What a saved run holds for each kind of model. `table` has one entry for each."""
