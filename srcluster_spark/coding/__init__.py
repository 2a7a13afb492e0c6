"""Assignment matrices, simulated failures and recovery vectors. No Spark."""
