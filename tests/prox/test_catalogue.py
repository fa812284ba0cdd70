"""One harness for every entry of the catalogue."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jadmm import prox
from tests.prox.catalogue import CASES
from tests.reference import central_difference
from tests.test_accelerators import float64_steps

PROTOCOLS = {
    "D": prox.Differentiable,
    "T": prox.Tiltable,
    "C": prox.HasConjugate,
    "Q": prox.QuadraticForm,
    "I": prox.Iterative,
}
BY_NAME = {case.name: case for case in CASES}
# Three ordinary points, then zero and the extremes, then NaN.
SCALES = np.array([1, 3, 0.2, 0, 1e-6, 1e3, 1e6, 1, 1, np.nan])
STEPS = np.array([0.7, 0.7, 0.7, 0.7, 0.7, 0.7, 0.7, 1e-4, 1e3, 0.7])
ORDINARY, FINITE = slice(3), slice(-1)


def each(condition=lambda case: True):
    return pytest.mark.parametrize("name", [case.name for case in CASES if condition(case)])


def flat(x):
    return ravel_pytree(x)[0]


def shaped(case, x):
    return ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(x.dtype), case.like))[1](x)


def points(case, scales=SCALES):
    size = sum(map(np.size, jax.tree.leaves(case.like)))
    return scales[:, None] * np.random.default_rng(1).standard_normal((len(scales), size))


def floats(f, dtype=np.float64):
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), f)


def model(case, x):
    """The CVXPY value and constraints."""
    parts = case.model(x)
    parts = list(parts) if isinstance(parts, list | tuple) else [parts]
    constraints = [part for part in parts if isinstance(part, cp.Constraint)]
    terms = [part for part in parts if not isinstance(part, cp.Constraint)]
    return sum(terms, cp.Constant(0)), constraints


def model_value(case, point):
    x = cp.Variable(len(point))
    value, constraints = model(case, x)
    x.value = point
    feasible = all(np.max(constraint.violation()) < 1e-9 for constraint in constraints)
    return value.value if feasible else np.inf


def observe(case, f, v, step):
    """A prox and what follows from it. y is the subgradient (v−x)/step, found without x."""
    f, dual, v = f.prepare(), prox.Conjugate(f).prepare(), shaped(case, v)
    x = f.prox(v, step)
    y = dual.prox(jax.tree.map(lambda v: v / step, v), 1 / step)
    return {"x": flat(x), "y": flat(y), "f(x)": f(x), "f(v)": f(v), "f*(y)": dual(y)}


def observer(case):
    return jax.jit(jax.vmap(functools.partial(observe, case), (None, 0, 0)))


@functools.cache
def observed(name, dtype=np.float64):
    case = BY_NAME[name]
    arguments = floats((case.f, points(case), STEPS), dtype)
    return jax.tree.map(np.asarray, observer(case)(*arguments))


def test_the_list_holds_every_public_function():
    listed = {type(case.f).__name__ for case in CASES} - {"FunctionLeastSquares"}
    bases = {"Function"} | {protocol.__name__ for protocol in PROTOCOLS.values()}
    assert listed == set(prox.__all__) - bases


@each()
def test_the_prox_is_the_minimiser_that_clarabel_finds(name):
    case = BY_NAME[name]
    for v, step, found in zip(points(case)[:4], STEPS, observed(name)["x"], strict=False):
        x = cp.Variable(len(v))
        value, constraints = model(case, x)
        problem = cp.Problem(cp.Minimize(value + cp.sum_squares(x - v) / (2 * step)), constraints)
        best = problem.solve(cp.CLARABEL)
        np.testing.assert_allclose(found, x.value, atol=5e-4)
        reached = model_value(case, found) + np.sum((found - v) ** 2) / (2 * step)
        assert reached <= best + 1e-7 * (1 + abs(best))


@each()
def test_the_value_is_the_models_inside_the_domain_and_infinite_outside(name):
    case, seen = BY_NAME[name], observed(name)
    for at, values in ((seen["x"], seen["f(x)"]), (points(case), seen["f(v)"])):
        expected = [model_value(case, x) for x in at[ORDINARY]]
        np.testing.assert_allclose(values[ORDINARY], expected, rtol=1e-10, atol=1e-12)


@each()
def test_the_prox_is_firmly_non_expansive(name):
    v, x = points(BY_NAME[name])[:7], observed(name)["x"][:7]
    dv, dx = v[:, None] - v, x[:, None] - x
    slack = 1e-12 * (1 + (dv**2).sum(-1))
    assert np.all((dx**2).sum(-1) <= (dx * dv).sum(-1) + slack)


@each()
def test_moreaus_identity_holds(name):
    v, seen = points(BY_NAME[name])[FINITE], observed(name)
    x, y = seen["x"][FINITE], seen["y"][FINITE]
    error = np.abs(x + STEPS[FINITE, None] * y - v).max(-1)
    assert np.all(error <= 1e-11 * (1 + np.abs(v).max(-1) + STEPS[FINITE]))


@each(lambda case: "C" in case.offers)
def test_the_conjugate_closes_the_fenchel_young_inequality(name):
    seen = jax.tree.map(lambda leaf: leaf[FINITE], observed(name))
    x, y = seen["x"], seen["y"]
    error = np.abs(seen["f(x)"] + seen["f*(y)"] - (x * y).sum(-1))
    # A log determinant loses the digits of the matrix's condition number, which is here up to 1e12.
    size = 1 + np.linalg.norm(x, axis=-1) * np.linalg.norm(y, axis=-1)
    assert np.all(error <= 1e-9 * size)


@each()
def test_nan_does_not_become_a_number(name):
    constant = name == "Point"
    assert np.isnan(observed(name)["x"][-1]).any() != constant


@each()
def test_float32_agrees_with_float64_and_stays_in_both_domains(name):
    single, double = observed(name, np.float32), observed(name)
    assert {leaf.dtype for leaf in jax.tree.leaves(single)} == {np.dtype(np.float32)}
    size = 1 + np.abs(points(BY_NAME[name])).max(-1) + np.abs(double["x"]).max(-1)
    error = np.abs(single["x"] - double["x"]).max(-1)
    assert np.all(error[:7] <= 1e-5 * size[:7])
    # At the extremes, that function's prox is a matrix that is singular in float32.
    rows = slice(5) if name == "NegLogDet" else FINITE
    for values in jax.tree.leaves((single["f(x)"], single["f*(y)"])):
        assert np.isfinite(values[rows]).all()


@each()
def test_a_batch_of_numpy_constants_can_be_traced(name):
    case = BY_NAME[name]
    f, v = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), floats((case.f, case.like)))
    both = jax.vmap(lambda f, v, step: (f(v), f.prox(v, step)))
    _, x = jax.jit(lambda: both(f, v, np.ones(2))).lower().out_info
    assert jax.tree.map(np.shape, v) == jax.tree.map(lambda leaf: leaf.shape, x)


@each()
def test_it_offers_the_expected_protocols_before_and_after_preparing(name):
    case = BY_NAME[name]

    def offered():
        functions = (case.f, case.f.prepare())
        return [{key: 0 for key in PROTOCOLS if f.offers(PROTOCOLS[key])} for f in functions]

    assert [set(keys) for keys in jax.eval_shape(offered)] == [set(case.offers)] * 2


@each(lambda case: set(case.offers) & set("DTQ"))
def test_the_protocols_agree_with_the_prox(name):
    case, seen = BY_NAME[name], observed(name)
    x, y = seen["x"][ORDINARY], seen["y"][ORDINARY]

    def offered(x, y):
        f, x, minus_y = case.f, shaped(case, x), shaped(case, -y)
        out = {"valid": f.valid()}
        if "D" in case.offers:
            out |= {"gradient": flat(f.gradient(x)), "lipschitz": f.lipschitz(x)}
        if "Q" in case.offers:
            out["bent"] = flat(f.hessian_times(x))
        if "T" in case.offers:
            tilted = f.argmin_tilted(minus_y)
            out |= {"tilted": flat(tilted), "f(tilted)": f(tilted), "modulus": f.modulus(x)}
        return out

    out = jax.tree.map(np.asarray, jax.jit(jax.vmap(offered))(x, y))
    dx, dy = np.diff(x, axis=0), np.diff(y, axis=0)
    slope, moved = (dx * dy).sum(-1), (dx**2).sum(-1)
    assert out["valid"].all()
    if "D" in case.offers:
        np.testing.assert_allclose(out["gradient"], y, atol=1e-10)
        if out["lipschitz"] is not None:
            assert np.all(slope <= out["lipschitz"][0] * moved + 1e-10)
    if "T" in case.offers:
        # The minimiser need not be unique, but its value is.
        reached = out["f(tilted)"] - (out["tilted"] * y).sum(-1)
        np.testing.assert_allclose(reached, seen["f(x)"][ORDINARY] - (x * y).sum(-1), atol=1e-9)
        assert np.all(slope >= out["modulus"][0] * moved - 1e-10)
    if "Q" in case.offers:
        np.testing.assert_allclose(np.diff(out["bent"], axis=0), dy, atol=1e-10)
        hessian = jax.jit(jax.vmap(lambda d: flat(case.f.hessian_times(shaped(case, d)))))
        values = np.linalg.eigvalsh(hessian(np.eye(x.shape[1])))
        if "I" in case.offers:  # With no factor, it is an estimate from above.
            assert np.all((values[-1] <= out["lipschitz"]) & (out["lipschitz"] < 1.1 * values[-1]))
        else:
            np.testing.assert_allclose(out["lipschitz"], values[-1], atol=1e-10)
            np.testing.assert_allclose(out["modulus"], values[0], atol=1e-10)


@pytest.mark.slow
@each(lambda case: jax.tree.leaves(case.f))
def test_a_stack_of_functions_acts_as_each_alone(name):
    case = BY_NAME[name]
    first = floats(case.f)
    second = jax.tree.map(lambda leaf: 1.5 * leaf, first)
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), first, second)
    v = points(case)[0]

    def apply(f):
        return flat(f.prox(shaped(case, v), STEPS[0]))

    together = jax.jit(lambda fs: jax.vmap(apply)(jax.vmap(lambda f: f.prepare())(fs)))(stack)
    np.testing.assert_allclose(together[0], observed(name)["x"][0], atol=1e-12)
    np.testing.assert_allclose(together[1], jax.jit(apply)(second), atol=1e-12)


def special_points(case):
    """Points where the prox is smooth but a careless rule fails, and points at kinks."""
    smooth, kinks = list(points(case)[ORDINARY]), [np.ones(points(case).shape[1])]
    (smooth if case.smooth_at_zero else kinks).append(0 * smooth[0])
    if getattr(case.like, "ndim", 0) == 2:
        m, n = case.like.shape
        turn = np.linalg.qr(np.random.default_rng(2).standard_normal((4, 4))[:n, :n])[0]
        for values in ([2, 2, 2], [2, 2, -1], [-2, -2, 3], [2, 2, 0], [2, 0, 0]):
            diagonal = np.eye(m, n) * values[:n]
            turned = (turn @ diagonal if m == n else diagonal) @ turn.T
            at_kink = case.name == "PSDCone" and 0 in values
            (kinks if at_kink else smooth).extend([diagonal.ravel(), turned.ravel()])
    return np.array(smooth), np.array(kinks)


def outputs(case, f, v, step):
    """The prox, the value there, and the conjugate's prox, as one vector."""
    v = shaped(case, v)
    x = f.prox(v, step)
    return flat((x, f(x), f.conjugate_prox(v, step)))


def direction(case, seed):
    rng = np.random.default_rng(seed)
    df = jax.tree.map(lambda p: rng.standard_normal(p.shape) * (not case.rigid), floats(case.f))
    return df, rng.standard_normal(points(case).shape[1]), rng.standard_normal()


def assert_slope_is_the_difference(case, fn, seed):
    """Compare fn's forward derivative with differences, and return its values and that slope."""
    smooth, kinks = special_points(case)
    v, along = np.concatenate([smooth, kinks]), direction(case, seed)
    program = jax.jit(jax.vmap(lambda *at: jax.jvp(fn, at, along), (None, 0, None)))
    at = (floats(case.f), v, np.float64(0.7))
    values, slope = map(np.asarray, program(*at))
    expected = central_difference(lambda *at: program(*at)[0], at, along)
    assert np.isfinite(slope).all()
    np.testing.assert_allclose(slope[: len(smooth)], expected[: len(smooth)], atol=1e-6, rtol=1e-6)
    return values, slope


@each()
def test_forward_derivatives_match_differences_also_at_zero_and_repeated_values(name):
    case = BY_NAME[name]
    assert_slope_is_the_difference(case, functools.partial(outputs, case), 3)


@pytest.mark.slow
@each()
def test_gradients_are_the_transpose_and_their_derivatives_match_differences(name):
    case = BY_NAME[name]
    weights = np.cos(np.arange(2 * points(case).shape[1] + 1))
    along = direction(case, 3)

    def loss(*at):
        return jnp.dot(weights, outputs(case, *at))

    def reverse(*at):
        return jnp.dot(flat(jax.grad(loss, (0, 1, 2))(*at)), flat(along))

    def both(*at):
        return jnp.stack([loss(*at), reverse(*at)])

    values, slope = assert_slope_is_the_difference(case, both, 3)
    np.testing.assert_allclose(values[:, 1], slope[:, 0], atol=1e-9, rtol=1e-9)


@pytest.mark.slow
@each()
def test_float32_programs_lower_everywhere_at_full_precision_with_no_float64(name):
    case = BY_NAME[name]

    def loss(*at):
        return jnp.sum(outputs(case, *at))

    at = floats((case.f, points(case)[0], 0.7), np.float32)
    program = jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    assert not list(float64_steps(program.trace(*at).jaxpr))
    text = jax.export.export(program, platforms=("cuda", "rocm", "tpu"))(*at).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


@pytest.mark.slow
@each()
def test_gradients_trace_inside_shard_map_with_replicated_parameters(name):
    case, spec = BY_NAME[name], jax.sharding.PartitionSpec
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("batch",))

    @jax.shard_map(mesh=mesh, in_specs=(spec(), spec("batch")), out_specs=spec("batch"))
    def batch(f, v):
        return jax.vmap(lambda v: outputs(case, f, v, 0.7))(v)

    gradient = jax.grad(lambda f, v: batch(f, v).sum(), (0, 1))
    assert jax.eval_shape(gradient, floats(case.f), points(case))[1].shape == points(case).shape
