"""A released import path, outside the layers."""

from hdcov_dask.hypotheses.planning import plan
from hdcov_dask.jobs.estimate import Plan, Step

__all__ = ["Plan", "Step", "plan"]
