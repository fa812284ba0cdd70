"""Seeded programs with soft constraints, and ways to rewrite them that keep the optimum.

The last variable of each is a slack, which `FAIR_PRICE` is enough to leave unused. All have one
shape, so that they share a compiled program.
"""

from typing import NamedTuple

import numpy as np
import pytest

from bench.qp_workloads import QP
from jadmm import Cones, Status
from tests.raw_tables import PROMISE

N, FAIR_PRICE = 6, 100.0
#: The cases in a batch.
COUNT = 20
#: Dtypes, each with its number of batches. The quick tests take the first batch in float32.
FULL_RUNS = [("float32", 10), ("float64", 10)]
RUNS = [("float32", 1), *(pytest.param(*run, marks=pytest.mark.slow) for run in FULL_RUNS)]
HONEST = [Status.CONVERGED, Status.STALLED, Status.MAX_ITER]
# Float32 has fewer digits than the highest prices take, so more of its cases may stall.
_LEAST_SHARES = {"float32": 0.6, "float64": 0.95}
CONES = Cones(zero=1, nonnegative=3, second_order=(N, 3), exponential=1)
_CONE_SIZES = [1, 1, 1, 1, N, 3, 3]


class ConeProgram(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray


class Outcome(NamedTuple):
    status: np.ndarray
    objective: np.ndarray


def assert_equivalent(pairs, dtype, least_share=None):
    """Each pair holds the `Outcome` of a batch, and that of an equivalent one."""
    original, other = (Outcome(*np.concatenate(side, axis=1)) for side in zip(*pairs, strict=True))
    assert (original.status == Status.CONVERGED).all()
    assert np.isin(other.status, HONEST).all()
    converged = other.status == Status.CONVERGED
    print(f"{converged.sum()} of {len(converged)} converged")
    assert converged.mean() >= (_LEAST_SHARES[dtype] if least_share is None else least_share)
    np.testing.assert_allclose(
        other.objective[converged], original.objective[converged], rtol=PROMISE[dtype]
    )


def seeds(batch):
    return range(batch * COUNT, (batch + 1) * COUNT)


def _costs(rng, seed, rank):
    """P and q. The slack of every other seed has a curvature as well as its price."""
    root, P = rng.standard_normal((N - 1, rank)), np.zeros((N, N))
    P[:-1, :-1], P[-1, -1] = root @ root.T / N, seed % 2
    return P, np.append(rng.standard_normal(N - 1), FAIR_PRICE)


def cone_program(seed):
    """A soft ball, soft half-spaces and a soft ellipse, with an equality and an exponential."""
    rng = np.random.default_rng(seed)
    P, q = _costs(rng, seed, rank=(0, 2, N)[seed % 3])
    A, b = np.zeros((CONES.rows, N)), np.zeros(CONES.rows)
    slack, ball, ellipse, exponential = 3, 4, 4 + N, 7 + N
    dense, soft = [0, 1, 2, ellipse + 1, ellipse + 2, exponential], [1, 2, ball, ellipse]
    A[dense, :-1] = rng.standard_normal((len(dense), N - 1))
    A[ball + 1 : ellipse, :-1] = -np.eye(N - 1)
    A[[slack, *soft], -1] = -1
    b[soft], b[exponential + 1 :] = rng.uniform(0.5, 2, len(soft)), (1, 2)
    return ConeProgram(P, q, A, b)


def quadratic_program(seed):
    """Soft half-spaces in a box. Every third has no box, and no bound but zero."""
    rng, boxed, count = np.random.default_rng(seed), seed % 3 < 2, 3
    P, q = _costs(rng, seed, rank=(0, 2, 2 * N)[seed % 3])
    A = np.block([[rng.standard_normal((count, N - 1)), -np.ones((count, 1))], [np.eye(N)]])
    side = np.full(N - 1, 2 if boxed else np.inf)
    lower = np.r_[np.full(count, -np.inf), -side, 0]
    return QP(P, q, A, lower, np.r_[boxed * rng.uniform(0.5, 2, count), side, np.inf])


def at_price(program, price):
    return program._replace(q=np.append(program.q[:-1], price))


def higher_prices(rng, shape=()):
    return 10 ** rng.uniform(3, 8, shape)


def at_a_higher_price(program, rng):
    return at_price(program, higher_prices(rng))


def with_rows_in_other_units(program, rng):
    """Each constraint of a QP, or each whole cone, in a unit up to 10⁴ from its own."""
    sizes = _CONE_SIZES if isinstance(program, ConeProgram) else np.ones(len(program.A), int)
    units = np.repeat(10 ** rng.uniform(-4, 4, len(sizes)), sizes)
    P, q, A, *bounds = program
    return type(program)(P, q, units[:, None] * A, *(units * bound for bound in bounds))


def with_variables_in_other_units(program, rng):
    units = 10 ** rng.uniform(-3, 3, N)
    P, q, A = program[:3]
    return program._replace(P=P * np.outer(units, units), q=q * units, A=A * units)


REWRITES = at_a_higher_price, with_rows_in_other_units, with_variables_in_other_units


def spoilt(program, rng):
    """One that is not finite, or unbounded, or beyond any dtype's reach."""
    return at_price(program._replace(P=0 * program.P), rng.choice([np.nan, -1e3, 1e20]))


def stacked(programs, dtype):
    return type(programs[0])(*(np.stack(part, dtype=dtype) for part in zip(*programs, strict=True)))


def objectives(batch, x):
    """In float64, whatever the dtype of the solve."""
    P, q, x = (np.asarray(part, float) for part in (batch.P, batch.q, x))
    return np.einsum("ki,kij,kj->k", x, P, x) / 2 + np.einsum("ki,ki->k", q, x)
