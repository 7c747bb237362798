"""Tools built on the solvers: PCA, theory, comparisons and pictures."""
