"""The rules that say how long a velocity may be held. `base` says what a trigger is."""
