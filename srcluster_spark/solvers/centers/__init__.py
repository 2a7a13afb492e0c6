"""k-median and k-means."""
