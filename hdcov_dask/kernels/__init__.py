"""NumPy, BLAS and Numba on one block. Nothing here knows Dask or Zarr.

The Numba kernels are serial and release the GIL: Dask's threads are the parallelism. They are not
cached on disk, since workers that compile at once can corrupt the cache.
"""
