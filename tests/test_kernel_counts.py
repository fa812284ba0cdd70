"""Every user compiles every kernel of a traced call, so their number must not creep up.

A change may raise a count here only with its reason. Counts are those of the lowest JAX that is
supported, since another XLA fuses differently.
"""

import jax
import pytest

from bench import waits

# Another processor's vector width moves a count a little.
MARGIN = 1.03
COUNTS = {
    ("lasso", True): 627,
    ("lasso", False): 460,
    ("qp", True): 1425,
    ("qp", False): 658,
    ("layer", True): 1337,  # With the change of units that a cone far from 1 needs.
    ("logistic", True): 543,
    ("admm", True): 669,
}


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="the counts are JAX 0.10's")
@pytest.mark.parametrize(("name", "fallback"), COUNTS)
def test_the_gradient_compiles_to_no_more_kernels_than_it_did(name, fallback):
    with jax.enable_x64(False):
        solve, data = waits.CALLS[name](**({} if fallback else {"fallback": False}))
        lowered = waits.loss_and_gradient(solve).lower(data)
        # The fusion that users get, with the least work after it.
        settings = {"xla_cpu_use_fusion_emitters": True, "xla_backend_optimization_level": 0}
        count = waits.kernels(lowered.compile(settings))
    assert count <= MARGIN * COUNTS[name, fallback]
    assert count >= COUNTS[name, fallback] / MARGIN**4, "The count has fallen: lower it here too."
