"""The distance kernel and the weighted solvers. No Spark."""
