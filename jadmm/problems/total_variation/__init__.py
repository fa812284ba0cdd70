"""Total variation denoising of signals, images and volumes."""

from jadmm.problems.total_variation.solve import denoise, total_variation
from jadmm.prox.variation import TotalVariation

TotalVariation.denoise = denoise

__all__ = ["total_variation"]
