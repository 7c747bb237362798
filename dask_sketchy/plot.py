"""Pictures of a result. They need the 'plot' extra.

Each function but `report` draws on a new pyplot figure, or on the `figure` given, and returns the figure.
"""

from dask_sketchy.analysis.plots.figures import frame, reads, spectrum, vectors
from dask_sketchy.analysis.plots.report import report

__all__ = ["frame", "reads", "report", "spectrum", "vectors"]
