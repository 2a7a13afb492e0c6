"""Distances, sums, scatter matrices and sparse products. No Spark."""
