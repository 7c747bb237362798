"""Sparse formats, and the names that AnnData and 10x files give to their rows and columns."""
