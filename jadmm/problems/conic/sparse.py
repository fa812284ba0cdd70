"""A sparse factor of P + AᵀGA, where G has a block for each cone.

In the basis of its eigenvectors G is diagonal. So with those as the rows of F, the matrix B = FA
and a weight for each row make the same system as a QP's.

A large second-order cone would make its rows of B dense. But its block is g times the identity
across two axes, and that part of a vector u has the square g·min‖u + t₁·axis₁ + t₂·axis₂‖² over t.
So the cone keeps its rows as they are, and adds two variables t, and a row for each axis.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jadmm.linalg.matrices import Matrix
from jadmm.linalg.sparse.entries import Places
from jadmm.linalg.sparse.matrix import Pattern, SparseMatrix, symmetric_pattern
from jadmm.linalg.sparse.segments import gather
from jadmm.linalg.systems import Pair, Solve, SparseSystem
from jadmm.linalg.systems import sparse as sparse_system
from jadmm.linalg.systems.sparse import KEPT, Analysis
from jadmm.problems.conic.cones import Cones
from jadmm.problems.conic.projection import Group, Product, joined
from jadmm.problems.conic.spectral import Map, Spectral, TwoAxes


class Tables(NamedTuple):
    """All that the host works out from the places of P and A, and from the cones.

    Attributes:
        system: Those of P and B, over x and then t.
        P_slots: The slot of P that each of that system's values of P is.
        terms: For each of B's values but those of t, the two that it is the product of: a value of
            F, and a slot of A.
        partners: For each slot of A, that of the same column in its row's partner. Two partners
            are stored with the same columns.
    """

    P: Pattern
    A: Pattern
    F: Pattern
    system: sparse_system.Tables
    P_slots: jax.Array
    terms: Pair
    partners: jax.Array

    def matrices(self, P: jax.Array | None, A: jax.Array, m: int) -> tuple[Matrix | None, Matrix]:
        """P's symmetric part, and A with its rows in the solver's order, from their values."""
        (P_pattern, A_pattern), n = lax.optimization_barrier(self[:2]), len(self.P.diagonal)
        squares = None if P is None else SparseMatrix.of(P_pattern, (n, n), P / 2)
        return squares, SparseMatrix.of(A_pattern, (m, n), A)

    def system_of(self, P: Matrix | None, B: jax.Array) -> SparseSystem:
        """From P and the values of B."""
        none = jnp.zeros(len(self.P_slots), B.dtype)
        values = none if P is None else gather(P.entries, self.P_slots)
        return SparseSystem.of(self.system, values, B)


def _keeps_its_rows(group: Group) -> bool:
    return group.kind == "second_order" and len(group.rows) != 3


@functools.lru_cache(KEPT)
def analyse(P: Places, A: Places, limit: int, cones: Cones) -> Analysis | None:
    """The analysis, or ``None`` if F, B or the factor would have more than `limit` entries."""
    (m, n), product = A.shape, Product(cones)
    if sum(g.rows.size * len(g.rows) for g in product.groups if g.kind == "psd") > limit:
        return None
    P_pattern, (P_rows, P_columns, P_slots) = symmetric_pattern(P)
    given, rows, columns = A.coordinates
    ordered = np.argsort(product.order)[rows]
    A_pattern, (A_rows, A_columns, A_slots), partners = _paired(
        (m, n), given, ordered, columns, product.partners
    )
    (F_rows, F_columns), (t_rows, t_columns), extra = _places(product.groups)

    # Each value of F multiplies a whole row of A, whose entries are listed together.
    starts = np.searchsorted(A_rows, np.arange(m + 1))
    lengths = np.diff(starts)[F_columns]
    if lengths.sum() > limit:
        return None
    of_F = np.repeat(np.arange(len(lengths)), lengths)
    of_A = np.arange(len(of_F)) + (starts[F_columns] + lengths - np.cumsum(lengths))[of_F]
    B = np.append(F_rows[of_F], t_rows), np.append(A_columns[of_A], n + t_columns)
    padded = Places.of((n + extra, n + extra), "coo", P_rows, P_columns)
    system = sparse_system.planned(padded, Places.of((m + extra, n + extra), "coo", *B), limit, n)
    if system is None:
        return None
    F_pattern, _ = Pattern.of((m + extra, m), np.arange(len(F_rows)), F_rows, F_columns)
    terms = of_F.astype(np.int32), A_slots[of_A]
    tables = Tables(P_pattern, A_pattern, F_pattern, system.tables, P_slots, terms, partners)  # type: ignore[arg-type]
    return Analysis(tables, system.work).on_device()


def _paired(
    shape: tuple[int, int],
    given: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    partners: np.ndarray,
) -> tuple[Pattern, tuple[np.ndarray, ...], np.ndarray]:
    """`Pattern.of`, with zeros where only a row's partner has entries. Then `Tables.partners`."""
    n = shape[1]
    partners = partners.astype(int)
    missing = np.setdiff1d(partners[rows] * n + columns, rows * n + columns)
    given = np.append(given, np.full(len(missing), -1))
    rows, columns = np.append(rows, missing // n), np.append(columns, missing % n)
    pattern, (rows, columns, slots) = Pattern.of(shape, given, rows, columns)
    others = slots[np.searchsorted(rows * n + columns, partners[rows] * n + columns)]
    padding = np.argmax(pattern.slots == len(slots))
    return (
        pattern,
        (rows, columns, slots),
        np.append(others, padding)[pattern.slots].astype(np.int32),
    )


def _places(groups: Sequence[Group]) -> tuple[np.ndarray, np.ndarray, int]:
    """The rows and columns of F and of t's entries, in the order of `_values`, and t's length."""
    of_F, of_t, start, extra = [], [np.zeros((2, 0), int)], 0, 0

    def places(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(rows, columns)).reshape(2, -1)

    for group in groups:
        size, count = group.rows.shape
        own = start + np.arange(size * count).reshape(size, count)
        rows, start = own + extra, start + own.size
        if not _keeps_its_rows(group):
            of_F.append(places(rows[:, None], own[None]))
            continue
        added = extra + np.arange(2 * count).reshape(2, 1, count)
        of_F += [places(rows, own), places(start + added, own[None])]
        of_t.append(places(rows[None], added))
        extra += added.size
    return np.concatenate(of_F, 1), np.concatenate(of_t, 1), extra


def _values(
    groups: Sequence[Group], maps: Sequence[Spectral]
) -> tuple[jax.Array, list[jax.Array], jax.Array]:
    """The values of F and of t's entries, and the eigenvalue that goes with each row of B."""
    of_F, of_t, eigenvalues = [], [], []
    for group, M in zip(groups, maps, strict=True):
        if not _keeps_its_rows(group):
            values, vectors = M.eigenpairs()
            of_F.append(vectors)
            eigenvalues.append(values)
            continue
        assert isinstance(M, TwoAxes)
        axes, (*on_axes, across) = jnp.stack(M.axes), M.values
        of_F += [jnp.ones_like(axes[0]), axes]
        of_t.append(axes)
        eigenvalues += [jnp.broadcast_to(across[None], group.rows.shape), *on_axes]
    return joined(of_F), of_t, joined(eigenvalues)


def factor(
    tables: Tables,
    P: Matrix | None,
    A: Matrix,
    product: Product,
    maps: Sequence[Spectral],
    gain: Map,
    shift: chex.Numeric,
) -> Solve:
    """Factor P + AᵀGA + shift·I, where G is `gain` of the `maps`."""
    (m, n), tables = A.shape, lax.optimization_barrier(tables)
    of_F, of_t, eigenvalues = _values(product.groups, maps)
    F, extra = SparseMatrix.of(tables.F, (len(eigenvalues), m), of_F), len(eigenvalues) - m
    products = gather(of_F, tables.terms[0]) * gather(A.entries, tables.terms[1])
    system = tables.system_of(P, joined([products, *of_t]))
    # Any weight on t would add to G along the axes.
    on_t = jnp.full(extra, jnp.finfo(A.dtype).eps ** 2, A.dtype)
    lifted = system.factor(gain(eigenvalues), jnp.append(jnp.full(n, shift, A.dtype), on_t))

    def solve(first: jax.Array, second: chex.Numeric = 0) -> Pair:
        dx, dy = lifted(jnp.pad(first, (0, extra)), F @ jnp.broadcast_to(second, (m,)))
        return dx[:n], F.T @ dy

    return solve


def is_convex(tables: Tables, P: Matrix, product: Product) -> jax.Array:
    """Whether P is positive semidefinite, but for rounding."""
    on_t = sum(2 * group.rows.size for group in product.groups if _keeps_its_rows(group))
    return tables.system_of(P, jnp.zeros(len(tables.terms[0]) + on_t, P.dtype)).is_convex()
