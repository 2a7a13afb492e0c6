"""What a worker makes of its rows, in bounded memory. No Spark."""
