"""The numerical checks of a run. `stretch` gives the verdict; `screening` spares a sweep its clean runs."""
