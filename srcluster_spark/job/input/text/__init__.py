"""Delimited text as people save it: detected from a sample on the driver, then read by Spark."""
