"""Every function once or more, beside a CVXPY model of it that shares no code with jadmm."""

import dataclasses
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from jadmm import prox

rng = np.random.default_rng(0)
N = 6
TALL, WIDE = rng.standard_normal((8, N)), rng.standard_normal((3, N))
B8, B3, C = rng.standard_normal(8), rng.standard_normal(3), rng.standard_normal(N)
TARGETS = rng.standard_normal((8, 2))
W = np.array([0.5, 0.2, 2.0, 1.0, 0.3, 0.7])
SKEW = np.triu(np.ones((N, N)), 1) - np.tril(np.ones((N, N)), -1)
LOWER = np.array([-1, -np.inf, 0.5, -np.inf, -0.2, -2])
UPPER = np.array([1, 0.3, np.inf, np.inf, 0.1, -1])
MIXING = np.array([[1e6, 0, 0], [0, 1e-6, 0], [0, 0, 1], [1, 1, 0], [0, 0, 0], [0, 0, 3]])
GROUPS = [[4, 0], [1, 2, 5]]


@dataclasses.dataclass(frozen=True)
class Case:
    """A function and its model, which maps the vector of x's entries to a value and constraints.

    Attributes:
        like: The argument's structure and shapes.
        offers: The initials of its protocols.
        smooth_at_zero: Whether the prox has derivatives at v = 0.
        rigid: Whether moving the parameters freely would change a rank, where there is a kink.
    """

    name: str
    f: prox.Function
    model: Callable[[Any], Any]
    offers: str
    like: Any = dataclasses.field(default_factory=lambda: np.zeros(N))
    smooth_at_zero: bool = True
    rigid: bool = False


def matrix(x, rows=3):
    return cp.reshape(x, (rows, x.size // rows), order="C")


def half_square(x):
    return cp.sum_squares(x) / 2


def box(x):
    low, high = np.isfinite(LOWER), np.isfinite(UPPER)
    return [x[low] >= LOWER[low], x[high] <= UPPER[high]]


def cone(x):
    return [cp.norm(x[1:]) <= x[0]]


def toeplitz(x):
    X = matrix(x)
    return [X == X.T, X[1:, 1:] == X[:-1, :-1]]


def neg_log_det(x):
    X = matrix(x)
    return -cp.log_det((X + X.T) / 2), X == X.T


def softplus_loss(x):
    A = TALL.astype(x.dtype)
    return jnp.sum(jnp.logaddexp(x.dtype.type(0), A @ x))


def envelope_of_ball(x):
    return cp.square(cp.pos(cp.norm(x) - 0.8)) / (2 * 0.5)


SQUARE = {"like": np.zeros((3, 3))}
KINK = {"smooth_at_zero": False}
PAIR = {"like": {"a": np.zeros(2), "b": np.zeros((2, 2))}}

CASES = [
    Case("L1", prox.L1(W), lambda x: W @ cp.abs(x), "C"),
    Case(
        "L1 of a tree",
        prox.L1({"a": 0.5, "b": [1, 2]}),
        lambda x: np.array([0.5, 0.5, 1, 2, 1, 2]) @ cp.abs(x),
        "C",
        **PAIR,
    ),
    Case(
        "Pinball",
        prox.Pinball(0.8, W),
        lambda x: W @ cp.maximum(0.8 * x, -0.2 * x),
        "C",
    ),
    Case(
        "LeastSquares of a function",
        prox.LeastSquares(jnp.cumsum, C),
        lambda x: half_square(cp.cumsum(x) - C),
        "DQI",
    ),
    Case("L2Norm", prox.L2Norm(1.5), lambda x: 1.5 * cp.norm(x), "C", **PAIR),
    Case("SquaredL2", prox.SquaredL2(W, C), lambda x: W @ cp.square(x - C) / 2, "DTCQ"),
    Case("ElasticNet", prox.ElasticNet(W, 2), lambda x: W @ cp.abs(x) + 2 * half_square(x), "TC"),
    Case(
        "GroupL2",
        prox.GroupL2([0.4, 1.5], GROUPS),
        lambda x: 0.4 * cp.norm(x[GROUPS[0]]) + 1.5 * cp.norm(x[GROUPS[1]]),
        "C",
    ),
    Case(
        "Nuclear tall",
        prox.Nuclear(0.8),
        lambda x: 0.8 * cp.normNuc(matrix(x, 4)),
        "C",
        np.zeros((4, 3)),
    ),
    Case("Nuclear wide", prox.Nuclear(), lambda x: cp.normNuc(matrix(x, 2)), "C", np.zeros((2, 3))),
    Case("LeastSquares", prox.LeastSquares(TALL, B8), lambda x: half_square(TALL @ x - B8), "DTCQ"),
    Case(
        "LeastSquares wide",
        prox.LeastSquares(WIDE, B3),
        lambda x: half_square(WIDE @ x - B3),
        "DTCQ",
    ),
    Case(
        "LeastSquares of a matrix",
        prox.LeastSquares(TALL[:, :3], TARGETS),
        lambda x: half_square(TALL[:, :3] @ matrix(x) - TARGETS),
        "DTCQ",
        np.zeros((3, 2)),
    ),
    Case(
        "Quadratic with repeated eigenvalues",
        prox.Quadratic(2 * np.eye(N) + SKEW, C),
        lambda x: cp.sum_squares(x) + C @ x,
        "DTCQ",
    ),
    Case(
        "Quadratic singular",
        prox.Quadratic(WIDE.T @ WIDE, C),
        lambda x: half_square(WIDE @ x) + C @ x,
        "DTCQ",
        rigid=True,
    ),
    Case("Linear", prox.Linear(C), lambda x: C @ x, "DTCQ"),
    Case("Zero", prox.Zero(), lambda x: 0 * cp.sum(x), "DTCQ", **PAIR),
    Case("Huber", prox.Huber(0.6), lambda x: cp.sum(cp.huber(x, 0.6)) / 2, "DC"),
    Case("Hinge", prox.Hinge(), lambda x: cp.sum(cp.pos(1 - x)), "C"),
    Case("Logistic", prox.Logistic(), lambda x: cp.sum(cp.logistic(-x)), "DC"),
    Case("Entropy", prox.Entropy(W), lambda x: -W @ cp.entr(x), "TC"),
    Case("TotalVariation", prox.TotalVariation(0.6), lambda x: 0.6 * cp.tv(x), ""),
    Case("NegLogDet", prox.NegLogDet(), neg_log_det, "C", **SQUARE),
    Case("Box", prox.Box(LOWER, UPPER), box, "TC"),
    Case("NonNegative", prox.NonNegative(), lambda x: [x >= 0], "C", **KINK, **PAIR),
    Case("Point", prox.Point(C), lambda x: [x == C], "TC"),
    Case("Affine", prox.Affine(WIDE, B3), lambda x: [WIDE @ x == B3], "C"),
    Case(
        "Affine with redundant and ill-scaled rows",
        prox.Affine(MIXING @ WIDE, MIXING @ B3),
        lambda x: [WIDE @ x == B3],
        "C",
        rigid=True,
    ),
    Case("Halfspace", prox.Halfspace(C, -0.5), lambda x: [C @ x <= -0.5], "C"),
    Case("L2Ball", prox.L2Ball(1.5, C), lambda x: [cp.norm(x - C) <= 1.5], "TC"),
    Case("L1Ball", prox.L1Ball(2), lambda x: [cp.norm1(x) <= 2], "TC", **PAIR),
    Case("Simplex", prox.Simplex(2.0), lambda x: [x >= 0, cp.sum(x) == 2], "TC"),
    Case("SecondOrderCone", prox.SecondOrderCone(), cone, "C", **KINK),
    Case(
        "ExponentialCone",
        prox.ExponentialCone(),
        lambda x: [cp.rel_entr(x[1], x[2]) <= -x[0]],
        "C",
        np.zeros(3),
        **KINK,
    ),
    Case(
        "PowerCone",
        prox.PowerCone(0.25),
        lambda x: [cp.abs(x[2]) <= cp.geo_mean(x[:2], [1, 3])],
        "C",
        np.zeros(3),
        **KINK,
    ),
    Case(
        "PSDCone",
        prox.PSDCone(),
        lambda x: [matrix(x) >> 0, matrix(x) == matrix(x).T],
        "C",
        **SQUARE,
        **KINK,
    ),
    Case("Toeplitz", prox.Toeplitz(), toeplitz, "C", **SQUARE),
    Case("Shifted cone", prox.Shifted(prox.SecondOrderCone(), C), lambda x: cone(x - C), "C"),
    Case(
        "Shifted and scaled quadratic",
        prox.Shifted(prox.Scaled(prox.LeastSquares(TALL, B8), 0.3), C),
        lambda x: 0.3 * half_square(TALL @ (x - C) - B8),
        "DTCQ",
    ),
    Case("Scaled", prox.Scaled(prox.Hinge(), 0.3), lambda x: 0.3 * cp.sum(cp.pos(1 - x)), "C"),
    Case("Conjugate of a norm", prox.Conjugate(prox.L1(W)), lambda x: [cp.abs(x) <= W], "C"),
    Case("Conjugate of a set", prox.Conjugate(prox.Simplex()), cp.max, "C"),
    Case(
        "Conjugate of a strongly convex function",
        prox.Conjugate(prox.SquaredL2(2.0, C)),
        lambda x: half_square(x) / 2 + C @ x,
        "DTC",
    ),
    Case(
        "Separable",
        prox.Separable({"a": prox.L2Ball(0.5), "b": prox.ElasticNet(0.3, 1.0)}),
        lambda x: (0.3 * cp.norm1(x[2:]) + half_square(x[2:]), cp.norm(x[:2]) <= 0.5),
        "TC",
        **PAIR,
    ),
    Case(
        "Separable quadratics",
        prox.Separable([prox.SquaredL2(3.0), prox.LeastSquares(TALL[:, :4], B8)]),
        lambda x: 3 * half_square(x[:2]) + half_square(TALL[:, :4] @ x[2:] - B8),
        "DTCQ",
        (np.zeros(2), np.zeros(4)),
    ),
    Case("MoreauEnvelope", prox.MoreauEnvelope(prox.L2Ball(0.8), 0.5), envelope_of_ball, "DTC"),
    Case(
        "MoreauEnvelope of a quadratic",
        prox.MoreauEnvelope(prox.SquaredL2(2.0, C), 0.5),
        lambda x: half_square(x - C),
        "DTCQ",
    ),
    Case("Smooth", prox.Smooth(softplus_loss), lambda x: cp.sum(cp.logistic(TALL @ x)), "DI"),
    Case(
        "Custom",
        prox.Custom(lambda v, step: v / (1 + step), lambda x: jnp.sum(x**2) / 2),
        half_square,
        "",
    ),
]
