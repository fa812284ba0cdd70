"""A sparse matrix whose entries are in the order of their columns, so that some can be picked."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jadmm.linalg.maps import Sparse, as_floats, as_sparse
from jadmm.linalg.select import take


class ByColumns(Sparse):
    """Column j has the entries from `starts[j]` up to `starts[j + 1]`, by rising rows."""

    starts: Any

    @classmethod
    def of(cls, name: str, A: Any) -> Self:
        """From any of SciPy's or JAX's formats. The work is NumPy's, unless places are traced."""
        if hasattr(A, "tocsc"):
            return cls._of_scipy(name, A.tocsc())
        found, (m, n) = as_sparse(name, A), A.shape
        traced = any(isinstance(a, jax.core.Tracer) for a in (found.rows, found.columns))
        arrays: Any = jnp if traced else np
        rows, columns = (arrays.asarray(a, np.int32) for a in (found.rows, found.columns))
        columns = arrays.where((rows >= 0) & (rows < m) & (columns >= 0), columns, n)
        order = jnp.lexsort((rows, columns)) if traced else np.argsort(columns * np.int64(m) + rows)
        starts = arrays.searchsorted(columns[order], arrays.arange(n + 1, dtype=np.int32))
        return cls(
            found.entries[order], rows[order], columns[order], (m, n), starts.astype(np.int32)
        )

    @classmethod
    def _of_scipy(cls, name: str, A: Any) -> Self:
        if not A.has_canonical_format:
            A = A.copy()
            A.sum_duplicates()
        # Each length compiles again, so it is rounded up, by at most a sixteenth.
        count, n = A.nnz, A.shape[1]
        padding = -count % max(2 ** count.bit_length() // 32, 1) if count else 1
        lengths = np.diff(A.indptr, append=count + padding)
        entries, rows = (np.pad(a[:count], (0, padding)) for a in (A.data, A.indices))
        columns = np.repeat(np.arange(n + 1, dtype=np.int32), lengths)
        rows, starts = (a.astype(np.int32, copy=False) for a in (rows, A.indptr))
        return cls(as_floats(name, entries), rows, columns, A.shape, starts)

    @property
    def lengths(self) -> jax.Array:
        """The number of entries in each column."""
        return jnp.diff(self.starts)

    def chosen(self, index: jax.Array, room: int) -> tuple[Sparse, jax.Array]:
        """The columns at `index` in `room` entries, and `index` with n for any left out."""
        count, lengths = len(index), take(self.lengths, index)
        ends = jnp.cumsum(lengths, dtype=jnp.int32)
        owners = jnp.cumsum(
            jnp.zeros(room, jnp.int32).at[ends].add(1, mode="drop"), dtype=jnp.int32
        )
        jumps = take(self.starts, index) - (ends - lengths)
        places = jnp.arange(room, dtype=jnp.int32) + take(jumps, owners)
        owners = jnp.where(owners < jnp.sum(ends <= room, dtype=jnp.int32), owners, count)
        part = Sparse(
            take(self.entries, places), take(self.rows, places), owners, (self.size[0], count)
        )
        return part, jnp.where(ends <= room, index, self.size[1])

    def without_offsets(self, counted: jax.Array | None = None) -> tuple[Self, jax.Array]:
        """The matrix less a constant in each column, and those constants.

        Only a column with no zero can be far from zero beside its spread, so only those move.
        Rows that are not `counted` have no say, and stay as they are.
        """
        first = jnp.append(True, (jnp.diff(self.rows) != 0) | (jnp.diff(self.columns) != 0))
        ones = jnp.ones(self.size[0], self.entries.dtype)
        if counted is not None:
            first &= take(counted, self.rows)
            ones *= counted
        m = jnp.maximum(jnp.sum(ones), 1)
        full = self.replace(entries=first.astype(ones.dtype)).adjoint(ones, None) == m
        offsets = jnp.where(full, jax.lax.stop_gradient(self.adjoint(ones, None)) / m, 0)
        return self.replace(entries=self.entries - first * take(offsets, self.columns)), offsets
