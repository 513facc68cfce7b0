"""Formulas, model files and saved runs."""
