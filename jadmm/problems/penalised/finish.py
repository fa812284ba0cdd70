"""The phase that takes over from ADMM: Newton steps of the method of multipliers."""

from collections.abc import Callable

import chex

from jadmm import loop
from jadmm.driver import Advance, Certificate, Phase
from jadmm.methods import multipliers
from jadmm.methods.multipliers import Iterate
from jadmm.methods.relaxed import SplitState
from jadmm.problems.penalised.terms import Terms


class Newton(Phase):
    """Steps in the problem's own variables, with a check after each."""

    def __init__(self, terms: Terms, certify: Callable[[SplitState], Certificate], size: int):
        self.terms, self.certify = terms, certify
        self.pooling = loop.Pooling(cpu_width=1, scratch=size**2)

    def enter(self, state: SplitState, best: chex.ArrayTree) -> Iterate:
        return multipliers.begin(*state)

    def advance(self, state: Iterate, best: chex.ArrayTree, turn: loop.Round) -> Advance:
        state = multipliers.step(self.terms, state)
        return Advance(state, self.certify(SplitState(*state[:4])))

    def leave(self, state: Iterate, entered: SplitState) -> SplitState:
        # A warm start begins with ADMM again, so it wants ADMM's rho.
        return SplitState(state.x, state.z, state.y, entered.rho)
