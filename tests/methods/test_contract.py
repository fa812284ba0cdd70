"""Every method passes the checks in `tests.contract`."""

import jax
import pytest

from tests import contract
from tests.methods.cases import CASES, DATA, SOLVERS, VARIANTS, names


@pytest.mark.parametrize("check", contract.CHECKS)
@pytest.mark.parametrize("name", names([*SOLVERS, "admm anderson"], quick=["admm"]))
def test_contract(name, check):
    if name != "dual_subgradient":
        check(CASES[name].solve, DATA)
    elif check in (contract.check_batch, contract.check_warm_start, contract.check_derivatives):
        step = {"step": 3e-2} if check is contract.check_derivatives else {}
        check(CASES[name].solve, DATA, tolerance=0.1, **step)
    else:
        check(CASES[name].solve, DATA)


@pytest.mark.parametrize("name", names(sorted(VARIANTS.keys() - {"admm anderson"})))
def test_derivatives_are_right_for_every_kind_of_update(name):
    contract.check_derivatives(jax.jit(VARIANTS[name].solve), DATA)
