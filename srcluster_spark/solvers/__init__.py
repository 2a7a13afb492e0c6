"""The weighted solvers. No Spark."""
