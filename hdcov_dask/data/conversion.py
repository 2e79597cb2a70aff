"""A released import path, outside the layers."""

from hdcov_dask.formats.conversion import convert

__all__ = ["convert"]
