"""Denoise a photograph by writing each 8×8 patch as a few cosines: one lasso for each patch."""

import pathlib
import time
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jadmm.cli.rate import device_name
from jadmm.linalg.products import matmul
from jadmm.problems.lasso import lasso

_SIDE = 8
_PATCHES_PER_CALL = 32768
_LAM_PER_NOISE = 1.5
_INSTALL = 'The demo needs scikit-image and Pillow. In a clone, run: pip install ".[demo]"'


class Denoised(NamedTuple):
    """The image, the number of lassos, how many were certified, and the time in the solver."""

    image: np.ndarray
    instances: int
    certified: int
    seconds: float


def cosine_dictionary() -> np.ndarray:
    """256 two-dimensional cosines of unit norm, as the columns of a 64×256 matrix."""
    waves = np.cos(np.outer(np.arange(_SIDE), np.arange(2 * _SIDE)) * np.pi / (2 * _SIDE))
    waves[:, 1:] -= waves[:, 1:].mean(axis=0)
    atoms = np.kron(waves, waves)
    return (atoms / np.linalg.norm(atoms, axis=0)).astype(np.float32)


def denoise(noisy: np.ndarray, noise: float) -> Denoised:
    """Sparse-code every overlapping patch, and average the patches that cover each pixel."""
    atoms, lam = cosine_dictionary(), _LAM_PER_NOISE * noise
    windows = np.lib.stride_tricks.sliding_window_view(noisy.astype(np.float32), (_SIDE, _SIDE))
    rows, columns = windows.shape[:2]
    calls = -(-rows * columns // _PATCHES_PER_CALL)
    band = -(-rows // calls)

    def code(top: int) -> tuple[np.ndarray, np.ndarray]:
        patches = np.zeros((band * columns, _SIDE**2), np.float32)  # The last band is padded.
        real = windows[top : top + band].reshape(-1, _SIDE**2)
        patches[: len(real)] = real
        mean = patches.mean(axis=1, keepdims=True)
        solution = lasso(atoms, patches - mean, lam)
        coded = np.asarray(matmul(solution.x, jnp.asarray(atoms.T))) + mean
        return coded[: len(real)], np.asarray(solution.converged)[: len(real)]

    print("Compiling...", flush=True)
    code(rows // 2)
    total, covers = np.zeros(noisy.shape), np.zeros(noisy.shape)
    certified, seconds = 0, 0.0
    with tqdm(total=rows * columns, unit=" lassos", unit_scale=True) as bar:
        for top in range(0, rows, band):
            height = min(band, rows - top)
            start = time.perf_counter()
            coded, converged = code(top)
            seconds += time.perf_counter() - start
            certified += int(converged.sum())
            coded = coded.reshape(height, columns, _SIDE, _SIDE)
            for i, j in np.ndindex(_SIDE, _SIDE):
                total[top + i : top + i + height, j : j + columns] += coded[..., i, j]
                covers[top + i : top + i + height, j : j + columns] += 1
            bar.update(height * columns)
    return Denoised(np.clip(total / covers, 0, 1), rows * columns, certified, seconds)


def psnr(image: np.ndarray, clean: np.ndarray) -> float:
    """The peak signal-to-noise ratio in decibels, for values in [0, 1]."""
    return float(-10 * np.log10(np.mean((image - clean) ** 2)))


def _read_grey(path: pathlib.Path | None) -> np.ndarray:
    from PIL import Image, ImageOps
    from skimage import data

    if path is None:
        return data.camera() / 255
    try:
        with Image.open(path) as file:
            image = ImageOps.exif_transpose(file)
            # Pillow clips 16-bit grey when it converts to 8 bits.
            deep = image.mode.startswith("I")
            grey = np.asarray(image) / 65535 if deep else np.asarray(image.convert("L")) / 255
    except OSError as error:
        raise SystemExit(f"Cannot read {path} as an image: {error}") from None
    if min(grey.shape) < _SIDE:
        raise SystemExit(f"{path} has {grey.shape} pixels, but a patch needs {_SIDE} each way.")
    return grey


def denoise_command(path: pathlib.Path | None, noise: float, output: pathlib.Path) -> None:
    """Add noise, remove it, print the figures, and write the three images side by side."""
    try:
        from PIL import Image

        clean = _read_grey(path)
    except ImportError:
        raise SystemExit(_INSTALL) from None
    noisy = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)
    print(f"Device: {device_name()}")
    result = denoise(noisy, noise)
    panels = np.clip(np.hstack([clean, noisy, result.image]), 0, 1)
    Image.fromarray(np.round(255 * panels).astype(np.uint8)).save(output, "PNG")
    rate = result.instances / result.seconds
    print(f"Solved {result.instances:,} lassos at {rate:,.0f} instances per second")
    print(f"Certified: {result.certified:,} ({result.certified / result.instances:.2%})")
    print(f"PSNR: {psnr(noisy, clean):.2f} dB before, {psnr(result.image, clean):.2f} dB after")
    print(f"Wrote {output}: original, noisy, denoised")
