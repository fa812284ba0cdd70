"""Total variation denoising of signals, images and volumes."""

from jadmm.problems.total_variation.solve import total_variation

__all__ = ["total_variation"]
