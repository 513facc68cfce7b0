"""How each kind of model is shown. `table.py` lists them."""
