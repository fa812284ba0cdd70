"""CVXPY's reductions, run so that no parameter is frozen and nothing too large is built."""

import contextlib
from collections.abc import Iterator, Sequence

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.matrix_stuffing import MatrixStuffing

from jadmm import target
from jadmm.interop.cvxpy.solver import JADMM, OTHER_CONE
from jadmm.problems import storage

# CVXPY holds this many pairs of a variable and a parameter in the memory of a factor's entry.
_PAIRS_PER_ENTRY = 3
_INTEGER = (
    "A layer cannot have integer or boolean variables, or a cp.FiniteSet, which makes them: its "
    "problem must be convex. Relax them to an interval, such as 0 <= x <= 1."
)
_NOT_DPP = (
    "The problem is not DPP, so its data are not affine in its parameters. Give a product or any "
    "other function of parameters a cp.Parameter of its own, and compute it in JAX. See "
    "https://www.cvxpy.org/tutorial/dpp."
)


def reduced(problem: cp.Problem) -> tuple[dict, Chain, list]:
    """The data as CVXPY gives them to a solver, its reductions, and what each needs to go back."""
    if problem.is_mixed_integer() or any(isinstance(c, cp.FiniteSet) for c in problem.constraints):
        raise ValueError(_INTEGER)
    if any(leaf.is_complex() for leaf in (*problem.variables(), *problem.parameters())):
        raise ValueError(
            "A layer's variables and parameters must be real. Write a complex one as two."
        )
    # It is the problem as written that must be DPP.
    _chain(problem)
    anchor = problem.variables()[0]
    objective = type(problem.objective)(_with_live_squares(problem.objective.expr, anchor))
    problem = cp.Problem(objective, problem.constraints)
    chain = _chain(problem)
    # With no value to read, a reduction that would freeze one fails or leaves NaN.
    with without_values(problem.parameters()):
        data, inverses = _apply(chain, problem)
    program = data[cp.settings.PARAM_PROB]
    tensors = [tensor for tensor in (program.P, program.q, program.A) if tensor is not None]
    if any(np.isnan(tensor.data).any() for tensor in tensors):
        raise _frozen(problem)
    return data, chain, inverses


def _chain(problem: cp.Problem) -> Chain:
    try:
        # `get_problem_data` would also apply it, with no chance to check the size on the way.
        return problem._construct_chain(solver=JADMM(), enforce_dpp=True)
    except cp.error.DPPError:
        raise ValueError(_NOT_DPP) from None
    except cp.SolverError as error:
        raise ValueError(OTHER_CONE) from error


def _apply(chain: Chain, problem: cp.Problem) -> tuple[dict, list]:
    result, inverses = problem, []
    for reduction in chain.reductions:
        if isinstance(reduction, MatrixStuffing):
            _check_before_stuffing(result)
        try:
            result, inverse = reduction.apply(result)
        except Exception as error:  # Each reduction fails in its own way for want of a value.
            if _readers(problem):
                raise _frozen(problem) from error
            raise
        inverses.append(inverse)
    assert isinstance(result, dict)
    return result, inverses


def _check_before_stuffing(problem: cp.Problem) -> None:
    """The problem now has all of CVXPY's own variables, but no matrix has been built."""
    if problem.is_mixed_integer():
        raise ValueError(_INTEGER)
    # Only a triangle of a semidefinite matrix becomes rows, and a sparse factor joins them all.
    triangles = [c.size // 2 for c in problem.constraints if isinstance(c, cp.PSD)]
    n, limit = sum(int(v.size) for v in problem.variables()), target.factor_limit.value
    if storage.fits_dense((sum(triangles), n)):
        return
    if sum(int(rows) ** 2 for rows in triangles) > limit:
        raise storage.too_full(limit)
    if n * (entries := sum(int(p.size) for p in problem.parameters())) > _PAIRS_PER_ENTRY * limit:
        raise ValueError(
            f"The problem is too large for CVXPY's reductions, which take about 16 bytes for each "
            f"pair of its {n:,} variables and {entries:,} entries of parameters. Give its sparse "
            "matrices to jadmm.conic, or if the memory is there, raise "
            "jadmm.tuning(factor_limit=...)."
        )


def _with_live_squares(term: cp.Expression, anchor: cp.Variable) -> cp.Expression:
    """The term, with zero times a variable added inside each square of parameters alone.

    CVXPY would replace such a square, or a first power, in a quadratic objective by its value.
    """
    if not term.parameters():
        return term
    if isinstance(term, Power) and term.is_constant():
        if term.p.value == 1:
            return _with_live_squares(term.args[0], anchor)
        if term.p.value == 2:
            return cp.square(term.args[0] + 0 * cp.sum(anchor))
    if not isinstance(term, AffAtom):
        return term
    args = [_with_live_squares(arg, anchor) for arg in term.args]
    unchanged = all(new is old for new, old in zip(args, term.args, strict=True))
    return term if unchanged else term.copy(args)


@contextlib.contextmanager
def without_values(parameters: Sequence[cp.Parameter]) -> Iterator[None]:
    """Hide the parameters' stored values for a while."""
    # The public `value` would check and convert each one on its way back.
    stored = [parameter._value for parameter in parameters]
    try:
        for parameter in parameters:
            parameter.save_value(None)
        yield
    finally:
        for parameter, value in zip(parameters, stored, strict=True):
            parameter._value = value


def _readers(problem: cp.Problem) -> list[cp.Expression]:
    """The terms that CVXPY may be unable to reduce without a parameter's value."""
    found = []
    pending: list = [arg for part in (problem.objective, *problem.constraints) for arg in part.args]
    while pending:
        term = pending.pop()
        pending += term.args
        by_matrix = isinstance(term, QuadForm | cp.quad_over_lin) and term.args[1].parameters()
        # A perspective holds its function apart from its arguments. Its class has changed name.
        function = getattr(term, "f", None)
        if by_matrix or (isinstance(function, cp.Expression) and function.parameters()):
            found.append(term)
    return found


def _frozen(problem: cp.Problem) -> ValueError:
    terms = " or ".join(map(str, _readers(problem)))
    if not terms:
        return ValueError(
            "The problem's cone program holds NaN. Either a constant is NaN, or CVXPY needs a "
            "parameter's value to reduce some term. Give that term a cp.Parameter of its own."
        )
    return ValueError(
        f"The problem is not DPP: CVXPY needs a parameter's value to reduce {terms}, and a layer "
        "would keep that value for ever. Write quad_form(x, Q) as sum_squares(L @ x), with a "
        "parameter L that you compute in JAX, and move other parameters out of such a term."
    )
