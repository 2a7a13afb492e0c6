"""Rows to NumPy batches, placement and the race. Knows no algorithm by name."""
