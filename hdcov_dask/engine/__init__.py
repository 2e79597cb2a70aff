"""Running any sweep: tiles within a budget, Dask graphs, clusters and checkpoints."""
