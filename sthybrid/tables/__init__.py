"""Measured data as functions: the class `Table`, and the reading of CSV files."""
