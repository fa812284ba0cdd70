"""The subproblem of ADMM and its relatives: argmin f(x) + (rho/2)‖Ax − v‖², for any f and A."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import implicit, inputs, prox
from jadmm.linalg import tree
from jadmm.linalg.maps import Dense, LinearMap, Sign
from jadmm.linalg.pencil import Pencil
from jadmm.linalg.power import probe
from jadmm.linalg.products import matmul
from jadmm.prox.protocols import Differentiable, Iterative, QuadraticForm

# Above this many columns, two eigendecompositions cost more than conjugate gradients will.
_FACTOR_SIZE = 2000
# An inner solve starts at the last answer and cuts its error by this factor. That error is the
# size of the outer step, so the inner tolerance falls with the outer residual.
_REDUCTION = 0.02
# A slight pull to the last point gives a smooth subproblem one minimiser, whatever A's rank.
_ANCHOR = 1e-6


class Way(enum.Enum):
    """How the subproblem is solved."""

    PROX = enum.auto()
    FACTOR = enum.auto()
    CONJUGATE_GRADIENTS = enum.auto()
    INNER = enum.auto()
    LINEARISED = enum.auto()


def factor_for(f: Any, A: LinearMap) -> Pencil | None:
    """The factor that solves the subproblem at every rho, if there is one worth having."""
    if not (isinstance(A, Dense) and f.offers(QuadraticForm) and 0 < A.shape[1] <= _FACTOR_SIZE):
        return None
    entries = jnp.asarray(A.entries, inputs.working_dtype(A, f))
    basis = jnp.eye(A.shape[1], dtype=entries.dtype)
    try:
        f.check(basis[0])
    except ValueError:
        return None  # x is a matrix, or `init` will say what is wrong.
    return Pencil.of(jax.vmap(f.hessian_times)(basis), matmul(entries.T, entries))


class Update(NamedTuple):
    """One side of a splitting.

    Attributes:
        f: The function.
        A: The map.
        norm: A bound on ‖A‖.
        factor: From `factor_for`.
        exact: Whether inner solves run to the end, in a way that can be differentiated.
    """

    f: Any
    A: LinearMap = Sign()
    norm: Any = 1
    factor: Pencil | None = None
    exact: bool = False

    @property
    def way(self) -> Way:
        """The best that this pairing allows."""
        is_linear_solve = self.f.offers(QuadraticForm) and self.A.gram() is None
        if self.f.offers(Iterative) and self.f.offers(Differentiable) and not is_linear_solve:
            return Way.PROX if self.exact and self.A.gram() is not None else Way.INNER
        if self.A.gram() is not None:
            return Way.PROX
        if self.f.offers(QuadraticForm):
            return Way.CONJUGATE_GRADIENTS if self.factor is None else Way.FACTOR
        return Way.LINEARISED

    def __call__(self, start: Any, v: Any, rho: jax.Array) -> Any:
        """The minimiser, or a step towards it from `start` that stands still only there."""
        f, A, way = self.f, self.A, self.way
        if way is Way.PROX and self.exact and f.offers(Iterative):
            # v may lie outside f's domain, where no descent could begin.
            return f.prox_from(*self._as_prox(start, v, rho), start, 0)
        if way is Way.PROX:
            return f.prox(*self._as_prox(start, v, rho))
        if way is Way.LINEARISED:
            pulled = tree.add_scaled(start, -1 / self.norm**2, self._misfit(start, v))
            return f.prox(pulled, 1 / (rho * self.norm**2))
        slope = self._slope(start, v, rho)
        if way is Way.INNER:
            return self._descend(start, v, rho, _REDUCTION * tree.norm(slope))
        # Solving for the correction leaves the fixed point free of the factor's rounding, and
        # its derivative free of the factor's.
        if self.factor is not None:
            return start - self.factor.solve(slope, rho)

        def bend(d: Any) -> Any:
            return tree.add_scaled(f.hessian_times(d), rho, A.adjoint(A(d), d))

        def solve(apply: Any, rhs: Any) -> Any:
            tolerance = float(jnp.finfo(rho.dtype).eps) ** 0.9 if self.exact else _REDUCTION
            most = min(4 * tree.size(rhs) + 20, 5000 if self.exact else 200)
            return implicit.conjugate_gradients(apply, rhs, tolerance=tolerance, max_iter=most)

        return tree.sub(start, lax.custom_linear_solve(bend, slope, solve, symmetric=True))

    def error(self, start: Any, x: Any, v: Any, rho: jax.Array) -> Any:
        """A subgradient of the subproblem at the x that came from `start`: 0 if x is exact."""
        if self.way is Way.PROX:
            return tree.zeros_like(x)
        if self.way is Way.LINEARISED:
            move = tree.sub(x, start)
            bent = self.A.adjoint(self.A(move), x)
            return tree.scale(rho, tree.add_scaled(bent, -(self.norm**2), move))
        return self._slope(x, v, rho)

    def floor(self, x: Any, pull: Any) -> Any:
        """The size of the terms that cancel in ∇f(x), or ``None``. See `pull_at_zero`."""
        if self.way in (Way.PROX, Way.LINEARISED):
            return pull
        return gradient_noise(self.f.gradient, x) + (0 if pull is None else pull)

    def _as_prox(self, like: Any, v: Any, rho: jax.Array) -> tuple[Any, jax.Array]:
        if isinstance(self.A, Sign):
            return self.A(v), 1 / rho
        gram = jnp.asarray(self.A.gram(), rho.dtype)
        return tree.scale(1 / gram, self.A.adjoint(v, like)), 1 / (rho * gram)

    def _misfit(self, x: Any, v: Any) -> Any:
        return self.A.adjoint(tree.sub(self.A(x), v), x)

    def _slope(self, x: Any, v: Any, rho: jax.Array) -> Any:
        return tree.add_scaled(self.f.gradient(x), rho, self._misfit(x, v))

    def _descend(self, start: Any, v: Any, rho: jax.Array, tolerance: jax.Array) -> Any:
        if self.A.gram() is not None:
            return self.f.prox_from(*self._as_prox(start, v, rho), start, tolerance)

        def augmented(x: Any) -> jax.Array:
            misfit = tree.sub(self.A(x), v)
            return self.f(x) + rho / 2 * tree.vdot(misfit, misfit)

        whole, step = prox.Smooth(augmented), 1 / (_ANCHOR * rho * self.norm**2)
        if self.exact:
            return whole.prox(start, step)
        return whole.prox_from(start, step, start, tolerance)


def pull_at_zero(f: Any, like: Any) -> jax.Array | None:
    """‖∇f(0)‖ for a quadratic, below whose rounding no gradient can be told from zero."""
    return tree.norm(f.gradient(tree.zeros_like(like))) if f.offers(QuadraticForm) else None


def gradient_noise(gradient: Any, x: Any) -> jax.Array:
    """The size of the terms in a gradient, from how it changes when x moves by a few roundings."""
    nudge = 8 * float(jnp.finfo(tree.dtype(x)).eps)
    moved = jax.tree.map(lambda x, d: x + x * (nudge * d), x, probe(x))
    return tree.norm(tree.scale(2 / nudge, tree.sub(gradient(moved), gradient(x))))
