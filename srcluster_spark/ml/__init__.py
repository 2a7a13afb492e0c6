"""The pyspark.ml estimators, their models, and how they are stored."""
