"""The formula language of model files. Only `to_jax` imports JAX."""
