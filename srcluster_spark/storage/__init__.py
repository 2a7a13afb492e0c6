"""Paths, and publishing a result whole. No Spark."""
