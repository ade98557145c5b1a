"""Explain, compare, plots and progress."""
