"""The report, and what notebooks show."""
