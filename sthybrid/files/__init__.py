"""Reading and writing files safely, and handing tables to pandas. Nothing here imports JAX."""
