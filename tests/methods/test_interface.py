"""The classes, the kinds of argument, and what is said when an assumption fails."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import Status, methods, prox
from tests.contract import compilations
from tests.methods.cases import DATA, SOLVERS, N, P, flat, halves, names, reference, stacked
from tests.reference import assert_close

b, A, C, lam = DATA
X0, LOSS, L1 = np.zeros(N), prox.LeastSquares(A, b), prox.L1(lam**2)
CONE = prox.Shifted(prox.NonNegative(), b[:P])


def _halves():
    return jax.vmap(prox.LeastSquares)(*halves(A, b))


CLASSES = {
    "admm": lambda: methods.Anderson(methods.ADMM(LOSS, prox.L1(lam), A=C)),
    "douglas_rachford": lambda: methods.DouglasRachford(LOSS, L1),
    "peaceman_rachford": lambda: methods.PeacemanRachford(LOSS, L1),
    "forward_backward": lambda: methods.ForwardBackward(LOSS, L1),
    "proximal_point": lambda: methods.ProximalPoint(LOSS),
    "augmented_lagrangian": lambda: methods.AugmentedLagrangian(LOSS, CONE, A=C),
    "dual_proximal_gradient": lambda: methods.DualProximalGradient(LOSS, prox.L1(lam), A=C),
    "dual_subgradient": lambda: methods.DualSubgradient(LOSS, CONE, A=C),
    "dual_ascent": lambda: methods.DualAscent(LOSS, A=C, b=b[:P], accelerate=True),
    "dual_decomposition": lambda: methods.DualDecomposition(_halves(), CONE, A=np.split(C, 2, 1)),
    "consensus": lambda: methods.Consensus(stacked(A, b), L1),
    "sharing": lambda: methods.Sharing(_halves(), L1),
}


@pytest.mark.parametrize("name", names(CLASSES, quick=["admm", "consensus"]))
def test_a_method_is_a_pytree_whose_own_loop_converges(name):
    @jax.jit
    def own_loop(method, x0):
        return jax.lax.fori_loop(0, 1500, lambda _, state: method.step(state), method.init(x0)).x

    x0 = X0.reshape(2, 3) if name in ("sharing", "dual_decomposition") else X0
    tolerance = 1e-2 if name == "dual_subgradient" else 1e-5
    assert_close(flat(own_loop(CLASSES[name](), x0)), reference(name)[0], tolerance)


@pytest.mark.parametrize("name", SOLVERS)
def test_every_argument_is_documented(name):
    solver = getattr(jadmm, name)
    assert all(f"\n    {arg}: " in solver.__doc__ for arg in inspect.signature(solver).parameters)


def test_a_pytree_with_a_function_on_both_sides():
    # Split v into two parts that add up to it, one small in ℓ₂ and one in ℓ₁.
    f = prox.Separable({"dense": prox.SquaredL2(), "sparse": prox.L1()})
    solution = jadmm.admm(
        f,
        prox.Point(0.0),
        {"dense": 0 * b, "sparse": 0 * b},
        A=lambda x: x["dense"] + x["sparse"],
        B=lambda z: jnp.repeat(z, 2),
        c=b,
        z0=np.zeros(len(b) // 2),
    ).check()
    dense = np.clip(b, -1, 1)
    assert_close((solution.x, solution.dual), ({"dense": dense, "sparse": b - dense}, -dense), 1e-6)


@pytest.mark.slow
def test_a_matrix_maps_each_column_of_a_matrix():
    centre, target = A[:N, :2], A[N : N + P, :2]
    solution = jadmm.admm(prox.SquaredL2(1.0, centre), prox.Point(target), 0 * centre, A=C).check()
    assert_close(solution.x, centre + np.linalg.pinv(C) @ (target - C @ centre), 1e-7)


@pytest.mark.slow
def test_the_same_user_functions_do_not_compile_again():
    def shrink(v, step):
        return v / (1 + step)

    def loss(x):
        return jnp.sum(jnp.cosh(x - 1))

    def solve(x0):
        jadmm.forward_backward(jnp.sin, prox.Custom(shrink), x0)
        return jadmm.admm(prox.Smooth(loss), prox.Custom(shrink), x0, A=jnp.diff)

    solve(X0)
    with compilations() as seen:
        assert_close(solve(X0 + 0.1).check().x, np.ones(N), 1e-6)
    assert not seen


@pytest.mark.slow
def test_a_warm_start_passes_between_runs_with_and_without_anderson():
    plain = SOLVERS["admm"].solve(*DATA)
    fast = SOLVERS["admm"].solve(*DATA, anderson=3, warm_start=plain).check()
    assert fast.iterations == SOLVERS["admm"].solve(*DATA, warm_start=fast).check().iterations == 8


@pytest.mark.slow
def test_dual_subgradient_needs_no_strong_convexity():
    # The nearest point of a box in the 1-norm, through a map.
    g = prox.Shifted(prox.L1(), b)
    solution = jadmm.dual_subgradient(prox.Box(-0.2, 0.2), g, X0, A=A)
    exact = jadmm.admm(prox.Box(-0.2, 0.2), g, X0, A=A).check()
    np.testing.assert_allclose(g(A @ solution.check().x), exact.objective, rtol=1e-2)


ERRORS = [
    (lambda: jadmm.forward_backward(L1, LOSS, X0), TypeError, "douglas_rachford"),
    (lambda: jadmm.forward_backward(jnp.sum, L1, X0), ValueError, "prox.Smooth"),
    (lambda: jadmm.peaceman_rachford(L1, CONE, X0[:P]), ValueError, "douglas_rachford"),
    (lambda: jadmm.dual_proximal_gradient(L1, L1, X0), TypeError, "admm"),
    (lambda: jadmm.dual_ascent(LOSS, X0, A=C, b=b), ValueError, "b has shape"),
    (lambda: jadmm.admm(L1, L1, X0, A=C.T), ValueError, "A has 4 columns"),
    (lambda: jadmm.admm(L1, L1, X0, A=C, B=A), ValueError, "same number of rows"),
    (lambda: jadmm.admm(L1, L1, X0, A=C, c=b), ValueError, "c has shape"),
    (lambda: jadmm.admm(L1, L1, X0, A=b), ValueError, "diagonal"),
    (lambda: jadmm.admm(L1, L1, X0, B=jnp.flip), ValueError, "z0"),
    (lambda: jadmm.admm(L1, jnp.abs, X0), TypeError, "g must be"),
    (lambda: jadmm.admm(L1, L1, X0, anderson=0.5), TypeError, "anderson"),
    (lambda: jadmm.admm(L1, L1, X0, warm_start=X0), TypeError, "warm_start"),
    (lambda: jadmm.consensus(L1, L1, X0), ValueError, "block axis"),
    (lambda: jadmm.consensus(LOSS, L1, X0), ValueError, "LeastSquares"),
    (lambda: jadmm.consensus([], L1, X0), ValueError, "at least one"),
    (lambda: jadmm.sharing([L1, L1], L1, X0), ValueError, "2 blocks"),
    (lambda: jadmm.dual_decomposition([LOSS], L1, X0[None], A=C), ValueError, "blocks, m, n"),
    (lambda: jadmm.dual_decomposition([LOSS] * 2, L1, [X0] * 2, A=[C, A]), ValueError, "same rows"),
    (lambda: methods.Anderson(methods.DualSubgradient(LOSS, L1)), ValueError, "ADMM"),
]


@pytest.mark.parametrize(("call", "kind", "remedy"), ERRORS)
def test_a_structural_fault_raises_and_names_the_remedy(call, kind, remedy):
    with pytest.raises(kind, match=remedy):
        jax.eval_shape(call)


INVALID = {
    "no modulus": lambda: jadmm.dual_proximal_gradient(prox.SquaredL2(0.0), L1, X0),
    "wide": lambda: jadmm.dual_ascent(prox.LeastSquares(C, b[:P]), X0, A=C, b=b[:P]),
    "unbounded": lambda: jadmm.dual_subgradient(prox.Linear(b[:N]), L1, X0),
    "flat block": lambda: jadmm.dual_decomposition([LOSS, prox.Zero()], L1, [X0] * 2, A=[C, C]),
    "rotation": lambda: jadmm.forward_backward(lambda x: (A[:N] - A[:N].T) @ x, prox.Zero(), b[:N]),
    "affine map": lambda: jadmm.admm(L1, L1, X0, A=lambda x: x + 1),
    "negative block": lambda: jadmm.consensus(prox.L1(np.r_[1.0, -1]), L1, X0),
}


@pytest.mark.parametrize("name", names(INVALID, quick=["no modulus"]))
def test_an_assumption_that_fails_by_value_is_invalid(name):
    solution = INVALID[name]()
    assert solution.status == Status.INVALID and np.isnan(flat(solution.x)).all()
