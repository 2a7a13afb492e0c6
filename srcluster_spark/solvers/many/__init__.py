"""k-median and k-means for many clusters, as passes over buckets of rows that no one machine need hold."""
