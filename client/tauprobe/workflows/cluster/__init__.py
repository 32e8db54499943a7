"""Running the work that needs no classifier on a Dask cluster."""
