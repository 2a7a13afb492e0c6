"""k-median and k-means where a coreset would be as large as the rows, or the clusters must be balanced."""
