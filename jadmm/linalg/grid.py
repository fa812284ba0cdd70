"""Forward differences D on a grid, and the cosine transform that makes DᵀD diagonal."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def _pad(x: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    widths = [(before, after, 0) if k == axis else (0, 0, 0) for k in range(x.ndim)]
    return lax.pad(x, np.zeros((), x.dtype), widths)


def differences(x: jax.Array) -> jax.Array:
    """Dx, with a new first axis for the direction. The last difference along each axis is 0."""
    return jnp.stack([_pad(jnp.diff(x, axis=k), k, 0, 1) for k in range(x.ndim)])


def differences_adjoint(p: jax.Array) -> jax.Array:
    """Dᵀp."""
    inner = [_pad(p[k], k, 0, -1) for k in range(len(p))]
    terms = [_pad(part, k, 1, 0) - _pad(part, k, 0, 1) for k, part in enumerate(inner)]
    return sum(terms[1:], terms[0])


def solve_screened(rhs: jax.Array, rho: jax.Array) -> jax.Array:
    """(I + rho·DᵀD)⁻¹·rhs."""
    spectrum = jnp.zeros((1,) * rhs.ndim, rhs.dtype)
    for axis, n in enumerate(rhs.shape):
        values = 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2
        spectrum = spectrum + _along(values.astype(rhs.dtype), axis, rhs.ndim)
    # An FFT is fastest along the last axis, so each axis takes its turn there.
    for _ in range(rhs.ndim):
        rhs = jnp.moveaxis(_dct(rhs), -1, 0)
    x = rhs / (1 + rho * spectrum)
    for _ in range(rhs.ndim):
        x = _inverse_dct(jnp.moveaxis(x, 0, -1))
    return x


def _along(vector: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    return vector.reshape([-1 if k == axis else 1 for k in range(ndim)])


def _twiddle(x: jax.Array) -> tuple[np.ndarray, np.ndarray]:
    n = x.shape[-1]
    angle = _along(np.pi * np.arange(n // 2 + 1) / (2 * n), x.ndim - 1, x.ndim)
    return np.cos(angle).astype(x.dtype), np.sin(angle).astype(x.dtype)


def _dct(x: jax.Array) -> jax.Array:
    """Σⱼ xⱼ·cos(πk(2j+1)/2n) on the last axis, by one real FFT of length n (Makhoul's method)."""
    n = x.shape[-1]
    even, odd = (lax.slice_in_dim(x, start, n, 2, axis=-1) for start in (0, 1))
    half = jnp.fft.rfft(jnp.concatenate([even, jnp.flip(odd, -1)], -1))
    cos, sin = _twiddle(x)
    low, high = cos * half.real + sin * half.imag, sin * half.real - cos * half.imag
    return jnp.concatenate([low, jnp.flip(high[..., 1 : (n + 1) // 2], -1)], -1)


def _inverse_dct(c: jax.Array) -> jax.Array:
    n, last = c.shape[-1], c.ndim - 1
    cos, sin = _twiddle(c)
    low, high = c[..., : n // 2 + 1], _pad(jnp.flip(c[..., (n + 1) // 2 :], -1), last, 1, 0)
    mixed = jnp.fft.irfft(lax.complex(cos * low + sin * high, sin * low - cos * high), n)
    even, odd = mixed[..., : (n + 1) // 2], jnp.flip(mixed[..., (n + 1) // 2 :], -1)
    woven = jnp.stack([even, _pad(odd, last, 0, n % 2)], -1)
    return woven.reshape(*c.shape[:-1], n + n % 2)[..., :n]
