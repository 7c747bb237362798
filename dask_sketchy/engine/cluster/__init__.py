"""What only a Dask cluster needs: connecting, checking workers, running sweeps on them, and jobs."""
