"""Programs written against release 0.1.0. They must run unchanged, so never edit one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jadmm.methods.keywords import with_common_keywords
from jadmm.methods.method import Method, Report, Residuals, balanced_rho, first_rho
from jadmm.methods.solve import MAX_ITER, solve
from jadmm.methods.update import Update, pull_at_zero

import jadmm
from jadmm import inputs, prox
from jadmm.linalg import tree
from jadmm.prox.function import Function, as_point
from jadmm.pytree import static
from jadmm.solution import Solution

_rng = np.random.RandomState(0)  # Its stream is frozen, unlike that of default_rng.
A, b, C = _rng.randn(8, 4), 3 * _rng.randn(8), _rng.randn(2, 4)
X0, S = np.zeros(4), A.T @ A / 8


def _fit(solver, **fixed):
    return lambda **o: solver(prox.LeastSquares(A, b), prox.L1(1.0), X0, **fixed, **o)


def _constrained(solver):
    return lambda **o: solver(prox.LeastSquares(A, b), prox.Box(-0.1, 0.1), X0, A=C, **o)


def _blocks():
    return jax.vmap(prox.LeastSquares)(np.stack([A, A[::-1]]), np.stack([b, b]))


#: One call for each kind of state. Each takes the common keywords.
CALLS = {
    "lasso": lambda **o: jadmm.lasso(A, b, 1.0, **o),
    "lasso_batch": lambda **o: jadmm.lasso(A, np.stack([b, b[::-1]]), 1.0, history=True, **o),
    "qp": lambda **o: jadmm.qp(S, b[:4], C, -0.1, 0.1, **o),
    "group_lasso": lambda **o: jadmm.group_lasso(A, b, 1.0, [[0, 1], [2, 3]], **o),
    "overlapping_groups": lambda **o: jadmm.group_lasso(A, b, 1.0, [[0, 1, 2], [2, 3]], **o),
    "generalized_lasso": lambda **o: jadmm.generalized_lasso(A, b, 1.0, C, **o),
    "sparse_logistic": lambda **o: jadmm.sparse_logistic(A, np.sign(b), 0.3, **o),
    "basis_pursuit": lambda **o: jadmm.basis_pursuit(A.T, b[:4], **o),
    "least_absolute_deviations": lambda **o: jadmm.least_absolute_deviations(A, b, **o),
    "total_variation": lambda **o: jadmm.total_variation(b, 1.0, **o),
    "graphical_lasso": lambda **o: jadmm.graphical_lasso(S, 0.1, **o),
    "toeplitz_covariance": lambda **o: jadmm.toeplitz_covariance(A[:4] + A[:4].T, **o),
    "closest_points": lambda **o: jadmm.closest_points(
        prox.L2Ball(1.0, b[:4]), prox.Box(-0.5, 0.5), X0, **o
    ),
    "project_intersection": lambda **o: jadmm.project_intersection(
        [prox.L2Ball(1.0), prox.Box(-0.6, 0.6)], b[:4], **o
    ),
    "admm": _fit(jadmm.admm),
    "admm_matrix": _constrained(jadmm.admm),
    "admm_anderson": _fit(jadmm.admm, anderson=True),
    "douglas_rachford": _fit(jadmm.douglas_rachford),
    "peaceman_rachford": _fit(jadmm.peaceman_rachford),
    "forward_backward": _fit(jadmm.forward_backward),
    "proximal_point": lambda **o: jadmm.proximal_point(prox.LeastSquares(A, b), X0, **o),
    "augmented_lagrangian": _constrained(jadmm.augmented_lagrangian),
    "dual_proximal_gradient": _constrained(jadmm.dual_proximal_gradient),
    "dual_subgradient": _constrained(jadmm.dual_subgradient),
    "dual_ascent": lambda **o: jadmm.dual_ascent(prox.LeastSquares(A, b), X0, A=C, b=b[:2], **o),
    "dual_decomposition": lambda **o: jadmm.dual_decomposition(
        _blocks(), prox.Point(b[:2]), np.zeros((2, 4)), A=np.stack([C, -C]), **o
    ),
    "consensus": lambda **o: jadmm.consensus(_blocks(), prox.L1(1.0), X0, **o),
    "sharing": lambda **o: jadmm.sharing(_blocks(), prox.L1(1.0), np.zeros((2, 4)), **o),
}


class PositivePart(prox.Function):
    """f(x) = weight·Σ max(xᵢ, 0)."""

    weight: float = 1.0

    def __call__(self, x):
        return self.weight * jnp.sum(jnp.maximum(x, 0))

    def prox(self, v, step):
        return v - jnp.clip(v, 0, self.weight * step)


class DampedState(NamedTuple):
    x: Any
    rho: jax.Array
    pull: Any = None


class Damped(Method):
    """A user's method: half of each proximal step."""

    f: Function
    rho: Any = None
    exact: bool = static(default=False)

    State = DampedState
    iterates = ("x",)
    derived = ("pull",)

    def __post_init__(self):
        self._prepare("f")

    def init(self, x0):
        x0 = as_point(x0)
        return DampedState(x0, first_rho(self.rho, x0, self.f), pull_at_zero(self.f, x0))

    def step(self, state):
        x = Update(self.f, exact=self.exact)(state.x, state.x, state.rho)
        return state._replace(x=tree.add_scaled(state.x, 0.5, tree.sub(x, state.x)))

    def residuals(self, before, after):
        size, moved = tree.norm(after.x), tree.norm(tree.sub(before.x, after.x))
        return Residuals(
            primal=jnp.zeros_like(size),
            dual=2 * after.rho * moved,
            primal_scale=size,
            dual_scale=after.pull,
            primal_noise=size,
            dual_noise=after.rho * size,
            primal_root=tree.size(after.x) ** 0.5,
            dual_root=tree.size(after.x) ** 0.5,
            dual_floor=Update(self.f).floor(after.x, after.pull),
            imbalance=-1.0,
        )

    def report(self, state):
        return Report(state.x, None, None, self.f(state.x))

    def adapt(self, state, residuals):
        return state._replace(rho=balanced_rho(state.rho, residuals))

    def pieces(self, state):
        return [(self.f, state.x)]

    def plain(self, state):
        return self.replace(exact=True), state


@with_common_keywords
def damped(f, x0, *, max_iter=MAX_ITER, anderson=False, warm_start=None, history=False) -> Solution:
    """Minimise f.

    Args:
        f: A function from `jadmm.prox`.
    """
    options = inputs.options(max_iter=max_iter, history=history)
    return solve(Damped, {"f": f, "rho": options.rho}, x0, options, warm_start, anderson)
