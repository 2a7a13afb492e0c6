"""Every call into Spark's JVM that PySpark does not wrap. Imported only for a classic session."""
