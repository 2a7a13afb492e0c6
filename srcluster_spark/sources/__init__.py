"""Files to Arrow to NumPy, on a worker. No Spark."""
