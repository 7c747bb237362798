"""The paper's theorems, its flop counts, and its comparisons of singular vectors."""

from dask_sketchy.analysis.bounds import Guarantee, constants, flops, sample_size, theorem_1, theorem_2
from dask_sketchy.analysis.vectors import psnr, snr

__all__ = ["Guarantee", "constants", "flops", "psnr", "sample_size", "snr", "theorem_1", "theorem_2"]
