"""What a function may offer beyond its value and its prox. Ask with ``f.offers(Protocol)``."""

from typing import Any, Protocol, runtime_checkable

import jax


@runtime_checkable
class Differentiable(Protocol):
    """A function with a Lipschitz gradient."""

    def gradient(self, x: Any) -> Any:
        """∇f(x)."""

    def lipschitz(self, x: Any) -> Any:
        """The gradient's Lipschitz constant on x's space, or ``None`` if it is not known."""


@runtime_checkable
class Tiltable(Protocol):
    """A function whose sum with a linear one can be minimised, as the dual methods need."""

    def argmin_tilted(self, y: Any) -> Any:
        """argmin f(x) + ⟨y, x⟩. It is not finite if the sum is unbounded below."""

    def modulus(self, x: Any) -> Any:
        """The modulus of strong convexity on x's space. It is 0 if there is none."""


@runtime_checkable
class HasConjugate(Protocol):
    """A function whose conjugate's value is known."""

    def conjugate(self, y: Any) -> jax.Array:
        """f*(y) = sup ⟨y, x⟩ − f(x), which may be +∞."""


@runtime_checkable
class QuadraticForm(Protocol):
    """A quadratic, so that minimising it beside any linear map is a linear solve."""

    def hessian_times(self, d: Any) -> Any:
        """∇²f·d."""

    def gradient(self, x: Any) -> Any:
        """∇f(x)."""


@runtime_checkable
class Iterative(Protocol):
    """A function whose prox is an inner iteration, which a method can warm-start and cut short."""

    def prox_from(self, v: Any, step: Any, start: Any, tolerance: Any) -> Any:
        """The prox, from `start`, until ‖∇f(x) + (x−v)/step‖ ≤ tolerance or progress stops."""
