"""Model files: from TOML text to a checked model."""
