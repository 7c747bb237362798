"""The sweep, and running it as a Dask graph on threads or on a cluster."""
