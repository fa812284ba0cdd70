"""Other QP solvers. Each takes a batch with only upper bounds and returns a call that gives (x, y).

Conversions of the data happen before the call, and set-up and factorisation inside it.
"""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np

from bench.qp_workloads import TOLERANCE

# A peer's gap is a sum over rows, so it needs some room below the tolerance that judges it.
_TIGHT = TOLERANCE / 10


def _instances(problem):
    return [problem.take(k) for k in range(len(problem.q))]


def _stacked(pairs):
    return tuple(np.array(part) for part in zip(*pairs, strict=True))


def piqp(problem):
    import piqp

    shared = problem.P.ndim == 2
    data = [(*map(np.asfortranarray, (p.P, p.A)), p.q, p.upper) for p in _instances(problem)]

    def answers():
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = TOLERANCE
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
        for k, (P, A, q, upper) in enumerate(data):
            if k == 0:
                solver.setup(P=P, c=q, G=A, h_u=upper)
            else:
                solver.update(c=q, h_u=upper, **({} if shared else {"P": P, "G": A}))
            solver.solve()
            yield solver.result.x.copy(), solver.result.z_u.copy()

    return lambda: _stacked(answers())


def osqp(problem):
    import osqp
    from scipy.sparse import csc_matrix

    shared, instances = problem.P.ndim == 2, _instances(problem)
    sparse = [
        (csc_matrix(np.triu(p.P)), csc_matrix(p.A)) for p in instances[: 1 if shared else None]
    ]

    def answers():
        solver = osqp.OSQP()
        for k, p in enumerate(instances):
            if k == 0:
                settings = {"eps_abs": TOLERANCE, "eps_rel": 0, "max_iter": 20_000}
                P, A = (matrix.copy() for matrix in sparse[0])
                solver.setup(P, p.q, A, p.lower, p.upper, verbose=False, **settings)
            else:
                matrices = {} if shared else {"Px": sparse[k][0].data, "Ax": sparse[k][1].data}
                solver.update(q=p.q, u=p.upper, **matrices)
            result = solver.solve(raise_error=False)
            yield result.x.copy(), np.maximum(result.y, 0)

    return lambda: _stacked(answers())


def proxqp(problem):
    import proxsuite

    dense = proxsuite.proxqp.dense

    (m, n), instances = problem.A.shape[-2:], _instances(problem)

    def call():
        batch = dense.BatchQP(len(instances))
        for p in instances:
            solver = batch.init_qp_in_place(n, 0, m)
            solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = TOLERANCE
            solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
            solver.settings.check_duality_gap = True
            solver.init(p.P, p.q, None, None, p.A, np.full(m, -1e20), p.upper)
        dense.solve_in_parallel(batch)
        results = (batch.get(k).results for k in range(len(instances)))
        return _stacked((result.x, np.maximum(result.z, 0)) for result in results)

    return call


def qpax_solver(problem, differentiable=False):
    """(P, q, A, upper) ↦ (x, y), or x alone from the call that has a gradient."""
    import qpax

    def solve(P, q, A, upper):
        data = (P, q, jnp.zeros((0, len(q)), q.dtype), jnp.zeros(0, q.dtype), A, upper)
        if differentiable:
            return qpax.solve_qp_primal(*data, solver_tol=_TIGHT)
        x, _, y, *_ = qpax.solve_qp(*data, solver_tol=_TIGHT)
        return x, y

    axis = None if problem.P.ndim == 2 else 0
    return jax.vmap(solve, (axis, 0, axis, 0))


def qpax(problem):
    solve = jax.jit(qpax_solver(problem))
    data = jax.device_put((problem.P, problem.q, problem.A, problem.upper))
    return lambda: solve(*data)


_PEERS = {
    "PIQP": ("piqp", piqp),
    "OSQP": ("osqp", osqp),
    "ProxQP": ("proxsuite", proxqp),
    "qpax": ("qpax", qpax),
}


def installed():
    """The peers that can run, by name. Says which cannot."""
    found = {}
    for name, (module, peer) in _PEERS.items():
        if importlib.util.find_spec(module):
            found[name] = peer
        else:
            print(f'Skipping {name}: it is not installed. Run pip install ".[bench]".')
    return found
