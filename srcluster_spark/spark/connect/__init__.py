"""What only a Spark Connect session needs."""
