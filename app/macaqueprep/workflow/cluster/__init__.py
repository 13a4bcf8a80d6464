"""Many participants at once, on Dask."""
