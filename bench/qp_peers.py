"""Other QP solvers. Each takes a batch and returns a call that gives (x, y).

Conversions of the data happen before the call, and set-up and factorisation inside it. Every
instance of a batch must have the same kinds of rows.
"""

import functools
import importlib.util

import jax
import numpy as np
from scipy.sparse import csc_matrix, csr_matrix

from bench.qp_workloads import TOLERANCE

# A peer's gap is a sum over rows, so it needs some room below the tolerance that judges it.
_TIGHT = TOLERANCE / 10


def _instances(problem):
    return [problem.take(k) for k in range(len(problem.q))]


def _stacked(pairs):
    return tuple(np.array(part) for part in zip(*pairs, strict=True))


def _each(convert, matrix, count):
    """The converted matrix of each instance. A shared one is converted once."""
    return [convert(matrix)] * count if matrix.ndim == 2 else [*map(convert, matrix)]


class _Kinds:
    """The indices of the equalities, of the simple bounds with their columns, and of the rest."""

    def __init__(self, problem):
        _, _, A, lower, upper = problem.take(0)
        (self.m, self.n), equal = A.shape, lower == upper
        simple = ~equal & ((A != 0).sum(1) == 1) & (A.sum(1) == 1)
        self.equal, self.simple, self.general = map(
            np.flatnonzero, (equal, simple, ~equal & ~simple)
        )
        self.columns = A[simple].argmax(1)

    def box(self, bound, missing):
        """A bound for each variable."""
        box = np.full(self.n, missing)
        box[self.columns] = bound[self.simple]
        return box

    def dual(self, equal, general, box):
        y = np.zeros((len(equal), self.m))
        y[:, self.equal], y[:, self.general] = equal, general
        y[:, self.simple] = box[:, self.columns]
        return y


def _one_sided(problem):
    """G, h, and how many first rows of Gx ≤ h are equalities. Then a map from their dual to y."""
    _, _, _, lower, upper = problem.take(0)
    kinds = lower == upper, (lower < upper) & (upper < np.inf), (lower < upper) & (lower > -np.inf)
    signs = np.repeat([1, 1, -1], [kind.sum() for kind in kinds])
    rows = np.concatenate([*map(np.flatnonzero, kinds)])
    h = np.where(signs > 0, problem.upper[..., rows], -problem.lower[..., rows])
    G, h = signs[:, None] * problem.A[..., rows, :], np.broadcast_to(h, (len(problem.q), len(rows)))
    return G, h, int(kinds[0].sum()), csr_matrix((signs, (range(len(rows)), rows)))


def piqp(problem, sparse=False):
    import piqp

    kinds, count = _Kinds(problem), len(problem.q)
    convert = csc_matrix if sparse else np.asfortranarray
    matrices = {"P": problem.P, "A": problem.A[..., kinds.equal, :]}
    matrices["G"] = problem.A[..., kinds.general, :]
    converted = {name: _each(convert, matrix, count) for name, matrix in matrices.items()}
    data = [
        {name: converted[name][k] for name in matrices if k == 0 or matrices[name].ndim == 3}
        | {
            "c": q,
            "b": upper[kinds.equal],
            "h_l": lower[kinds.general],
            "h_u": upper[kinds.general],
        }
        | {"x_l": kinds.box(lower, -np.inf), "x_u": kinds.box(upper, np.inf)}
        for k, (_, q, _, lower, upper) in enumerate(_instances(problem))
    ]

    def answers():
        solver = piqp.SparseSolver() if sparse else piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = _TIGHT
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
        for k, given in enumerate(data):
            (solver.update if k else solver.setup)(**given)
            solver.solve()
            found = solver.result
            yield found.x.copy(), found.y.copy(), found.z_u - found.z_l, found.z_bu - found.z_bl

    def call():
        x, *duals = _stacked(answers())
        return x, kinds.dual(*duals)

    return call


def daqp(problem):
    import daqp

    kinds, data = _Kinds(problem), []
    rows, boxed = np.r_[kinds.equal, kinds.general], kinds.n if len(kinds.simple) else 0
    sense = np.repeat([0, 5, 0], [boxed, len(kinds.equal), len(kinds.general)]).astype(np.int32)
    matrices = _each(lambda A: np.ascontiguousarray(A[rows]), problem.A, len(problem.q))
    for (P, q, _, lower, upper), A in zip(_instances(problem), matrices, strict=True):
        bounds = (
            np.r_[kinds.box(bound, missing)[:boxed], bound[rows]].clip(-1e30, 1e30)
            for bound, missing in ((upper, np.inf), (lower, -np.inf))
        )
        data.append((P, q, A, *bounds, sense))

    def call():
        found = (daqp.solve(*given, primal_tol=_TIGHT) for given in data)
        x, y = _stacked((x, info["lam"]) for x, _, _, info in found)
        box, equal, general = np.split(y, [boxed, boxed + len(kinds.equal)], 1)
        return x, kinds.dual(equal, general, box)

    return call


def moreau(problem, method):
    import moreau

    G, h, equalities, to_rows = _one_sided(problem)
    structure, values = [], []
    for matrix in (problem.P, G):
        present = (matrix != 0).reshape(-1, *matrix.shape[-2:]).any(0)
        structure += [csr_matrix(present).indptr, csr_matrix(present).indices]
        values.append(np.ascontiguousarray(matrix[..., present]))
    if problem.P.ndim != G.ndim:
        values = [np.tile(v, (len(h), 1)) if v.ndim == 1 else v for v in values]
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=h.shape[1] - equalities)
    settings = moreau.Settings(solver=method, device="cpu", batch_size=len(h))
    h = np.ascontiguousarray(h)

    def call():
        solver = moreau.CompiledSolver(*G.shape[:-3:-1], *structure, cones, settings)
        solver.setup(*values)
        solution = solver.solve(problem.q, h)
        return solution.x, solution.z @ to_rows

    return call


def osqp(problem):
    import osqp

    instances = _instances(problem)
    Ps = _each(lambda P: csc_matrix(np.triu(P)), problem.P, len(instances))
    As = _each(csc_matrix, problem.A, len(instances))

    def answers():
        solver = osqp.OSQP()
        for k, (p, P, A) in enumerate(zip(instances, Ps, As, strict=True)):
            if k == 0:
                settings = {"eps_abs": _TIGHT, "eps_rel": 0, "max_iter": 20_000, "verbose": False}
                solver.setup(P.copy(), p.q, A.copy(), p.lower, p.upper, **settings)
            else:
                matrices = {} if problem.A.ndim == 2 else {"Px": P.data, "Ax": A.data}
                solver.update(q=p.q, l=p.lower, u=p.upper, **matrices)
            result = solver.solve(raise_error=False)
            unbounded = np.isinf(np.where(result.y > 0, p.upper, p.lower))
            yield result.x.copy(), np.where(unbounded, 0, result.y)

    return lambda: _stacked(answers())


def proxqp(problem):
    import proxsuite

    dense, instances = proxsuite.proxqp.dense, _instances(problem)
    G, h, k, to_rows = _one_sided(problem)
    (m, n), matrices = G.shape[-2:], _each(np.asarray, G, len(h))

    def call():
        batch = dense.BatchQP(len(instances))
        for p, A, b in zip(instances, matrices, h, strict=True):
            solver = batch.init_qp_in_place(n, k, m - k)
            solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = TOLERANCE
            solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
            solver.settings.check_duality_gap = True
            solver.init(p.P, p.q, A[:k], b[:k], A[k:], np.full(m - k, -1e20), b[k:])
        dense.solve_in_parallel(batch)
        results = (batch.get(i).results for i in range(len(instances)))
        x, y = _stacked((found.x, np.r_[found.y, found.z.clip(0)]) for found in results)
        return x, y @ to_rows

    return call


def qpax(problem):
    import qpax

    G, h, k, to_rows = _one_sided(problem)

    def solve(P, q, G, h):
        x, _, z, y, *_ = qpax.solve_qp(P, q, G[:k], h[:k], G[k:], h[k:], solver_tol=_TIGHT)
        return x, y, z

    axes = (0 if problem.P.ndim == 3 else None, 0, 0 if G.ndim == 3 else None, 0)
    solver, data = jax.jit(jax.vmap(solve, axes)), jax.device_put((problem.P, problem.q, G, h))

    def call():
        x, *duals = solver(*data)
        return x, np.hstack(duals) @ to_rows

    return call


#: Each peer with its module. The first five include the fastest on every workload.
PEERS = {
    "DAQP": ("daqp", daqp),
    "Moreau, active set": ("moreau", functools.partial(moreau, method="active_set")),
    "Moreau, interior": ("moreau", functools.partial(moreau, method="ipm")),
    "PIQP": ("piqp", piqp),
    "sparse PIQP": ("piqp", functools.partial(piqp, sparse=True)),
    "OSQP": ("osqp", osqp),
    "ProxQP": ("proxsuite", proxqp),
    "qpax": ("qpax", qpax),
}


def installed(names):
    """Those of the peers that can run. Says which cannot."""
    found = {}
    for name in names:
        module, peer = PEERS[name]
        if importlib.util.find_spec(module):
            found[name] = peer
        else:
            print(f'Skipping {name}: it is not installed. Run pip install ".[bench]".')
    return found
