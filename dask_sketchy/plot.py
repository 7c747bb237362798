"""Pictures of a result. They need the 'plot' extra.

Each function but `report` draws on a new pyplot figure, or on the `figure` given, and returns the figure.
"""

from dask_sketchy.analysis.plots.figures import frame, reads, vectors
from dask_sketchy.analysis.plots.loadings import loadings
from dask_sketchy.analysis.plots.report import report
from dask_sketchy.analysis.plots.scores import scores
from dask_sketchy.analysis.plots.spectrum import spectrum

__all__ = ["frame", "loadings", "reads", "report", "scores", "spectrum", "vectors"]
