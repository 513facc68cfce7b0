"""Figures, one kind to a module."""
