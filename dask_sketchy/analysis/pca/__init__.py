"""`PCA`. Without scikit-learn a placeholder takes its name, so that `import *` and `help` still work."""

from typing import Any

from dask_sketchy.errors import require

__all__ = ["PCA"]

try:
    from dask_sketchy.analysis.pca.estimator import PCA
except ImportError:

    class PCA:  # type: ignore[no-redef]
        """Principal component analysis, as a scikit-learn estimator. It needs the 'sklearn' extra."""

        def __new__(cls, *arguments: Any, **options: Any) -> Any:
            version = require("sklearn", "sklearn", "PCA").__version__
            raise ImportError(f"PCA needs scikit-learn 1.6 or later, and found {version}; upgrade it, and restart.")
