"""Views: sources that are other sources, selected, masked, transformed or set side by side.

steps.py makes each view from what the user wrote, and record.py reads the steps that a result keeps.
"""

from dask_sketchy.storage.views.record import describe, replayed

__all__ = ["describe", "replayed"]
