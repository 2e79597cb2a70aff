"""Hypothesis tests on covariance matrices too large to form."""

import lazy_loader

from hdcov_dask._version import __version__ as __version__

# The names in __init__.pyi load on first use, so that `hdcov --help` does not wait for Dask.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
