"""Dense kernels and random maps: NumPy and SciPy only, with no notion of files or Dask."""
