"""Many participants on many machines, through Dask."""
