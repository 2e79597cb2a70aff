"""A released import path, outside the layers."""

from hdcov_dask.formats.opening import open_data

__all__ = ["open_data"]
