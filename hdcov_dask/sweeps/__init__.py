"""The Dask graphs: what each task sums, how tiles follow the budget, and how a run proceeds."""
