"""`jadmm.qp` as a CVXPY solver: ``problem.solve(solver=JADMM())``."""

import time
from typing import Any

import jax
import numpy as np

from jadmm.problems.qp import qp
from jadmm.solution import Status
from jadmm.target import able_to_solve

try:
    import scipy.sparse
    from cvxpy import settings
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
except ImportError as error:
    raise ImportError(
        "jadmm.interop.cvxpy needs CVXPY 1.8 or later. In your clone of jadmm, run: "
        'pip install ".[cvxpy]"'
    ) from error

_STATUSES = {
    Status.CONVERGED: settings.OPTIMAL,
    Status.MAX_ITER: settings.USER_LIMIT,
    Status.STALLED: settings.OPTIMAL_INACCURATE,
    Status.PRIMAL_INFEASIBLE: settings.INFEASIBLE,
    Status.DUAL_INFEASIBLE: settings.UNBOUNDED,
    Status.NON_FINITE: settings.SOLVER_ERROR,
    Status.INVALID: settings.SOLVER_ERROR,
}
_OPTIONS = ("atol", "rtol", "max_iter", "rho", "relaxation", "history")


class JADMM(QpSolver):
    """Solves any problem that CVXPY reduces to a quadratic or linear program, in float64.

    The options of `jadmm.qp` go to the constructor or to ``problem.solve``, which takes precedence.
    The `jadmm.Solution` is kept in ``problem.solver_stats.extra_stats``.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.options = _checked(options)

    def __eq__(self, other: object) -> bool:
        # CVXPY keeps a problem's reductions for as long as it is given an equal solver.
        return isinstance(other, JADMM) and type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        """The name that CVXPY reports."""
        return "JADMM"

    def import_solver(self) -> None:
        """CVXPY asks this to see that the solver is installed, which importing this class shows."""

    def cite(self, data: Any) -> str:
        """The BibTeX entry for ``problem.solve(bibtex=True)``."""
        return "@misc{jadmm, title = {jadmm: operator splitting in JAX}}"

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> tuple[Any, float]:
        """Minimise ½xᵀPx + qᵀx subject to Ax = b and Fx ≤ g. Returns the solution and the time."""
        # CVXPY has already acted on this option of its own, but passes it on.
        given = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        options = self.options | _checked(given)
        A = scipy.sparse.vstack([data[settings.A], data[settings.F]])
        upper = np.concatenate([data[settings.B], data[settings.G]])
        lower = np.concatenate([data[settings.B], np.full(len(data[settings.G]), -np.inf)])
        cache = {} if solver_cache is None else solver_cache
        last = cache.get(self.name()) if warm_start else None
        if last is not None and (len(last.dual), len(last.x)) != A.shape:
            last = None
        started = time.perf_counter()
        with able_to_solve(np.float64):
            solution = qp(
                data[settings.P], data[settings.Q], A, lower, upper, warm_start=last, **options
            )
            cache[self.name()] = solution = jax.tree.map(np.array, solution)
        if verbose:
            print(solution)
        return solution, time.perf_counter() - started

    def invert(self, solution: tuple[Any, float], inverse_data: Any) -> Solution:
        """Give CVXPY the status, the value, and the primal and dual variables."""
        result, seconds = solution
        status = _STATUSES[Status(int(result.status))]
        stats = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(result.iterations),
            settings.EXTRA_STATS: result,
        }
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, stats)
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(result.dual, utilities.extract_dual_value, constraints)
        value = float(result.objective) + inverse_data[settings.OFFSET]
        return Solution(status, value, {inverse_data[self.VAR_ID]: result.x}, duals, stats)


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    unknown = sorted(options.keys() - set(_OPTIONS))
    if unknown:
        raise TypeError(
            f"JADMM has no option {', '.join(unknown)}. Its options are {', '.join(_OPTIONS)}."
        )
    return options
