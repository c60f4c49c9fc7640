"""Exact fits to a Dask frame, in a few passes over its partitions."""
