"""The cone program with no factor. Its one loop is `phases.halpern`, on any platform.

The certificate and the rays are those of any cone program. But with no Newton step to measure the
objective's error, that is bounded by `halpern.doubt`.
"""

import functools
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jadmm import loop
from jadmm.driver import Advance, Cases, Certificate, Equation, Phase, Report
from jadmm.driver.equation import envelope
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.products import dot
from jadmm.linalg.sparse.entries import Places
from jadmm.linalg.systems import Pair
from jadmm.linalg.systems.factor_free import FactorFreeSystem, Tables
from jadmm.linalg.systems.sparse import KEPT
from jadmm.phases import halpern
from jadmm.problems.conic import derivative, state
from jadmm.problems.conic.certificate import Answer, certify, relative_tolerance, unjudged
from jadmm.problems.conic.cones import Cones
from jadmm.problems.conic.data import Data, Point
from jadmm.problems.conic.problem import Conic
from jadmm.problems.conic.projection import Product
from jadmm.problems.conic.rays import Search
from jadmm.solution import Status
from jadmm.transforms.batching import only_if


@functools.lru_cache(KEPT)
def in_order(A: Places, cones: Cones) -> Places:
    """The same values' places, with the rows in the solver's order."""
    given, rows, columns = A.coordinates
    places = np.full((2, given.max(initial=-1) + 1), max(A.shape))
    places[:, given] = np.argsort(Product(cones).order)[rows], columns
    return Places.of(A.shape, "coo", *places)


class FactorFreeConic(Conic):
    """One instance, with the unscaled `system` for the test of convexity."""

    system: FactorFreeSystem

    spacing: ClassVar = halpern.STEPS
    rescues: ClassVar = False

    @classmethod
    def of(  # type: ignore[override]
        cls,
        P: jax.Array,
        A: jax.Array,
        q: jax.Array,
        b: jax.Array,
        P_indices: jax.Array | None,
        A_indices: jax.Array | None,
        tables: Tables,
        cones: Cones,
    ) -> Self:
        """The matrices are as `FactorFreeSystem.of` takes them. A pattern is already `in_order`."""
        product = Product(cones)
        if A_indices is not None:
            places = jnp.asarray(np.argsort(product.order), A_indices.dtype)
            rows = places.at[A_indices[:, 0]].get(mode="fill", fill_value=len(b))
            A_indices = A_indices.at[:, 0].set(rows)
        elif tables.A is None:
            A = A[product.order]
        system = FactorFreeSystem.of((len(b), len(q)), (P, A), (P_indices, A_indices), tables)
        squares = None if system.is_linear else system.P
        return cls(Data.equilibrated(squares, q, system.A, b, None, product), system)

    def faults(self) -> Cases:
        infinite = jnp.isinf(self.data.b).any()
        return (infinite, Status.NON_FINITE), (~self.system.is_convex(), Status.INVALID)

    def opening(self, run: state.Run, options: Options, warm: bool) -> Certificate:
        return unjudged(self.data, run.point)

    def phases(self, options: Options) -> tuple[Phase, ...]:
        return (Anchored(self.data, options),)

    def equation(self, answer: Answer, report: Report, usable: jax.Array) -> Equation:
        def fn(data: Data, w: Pair) -> tuple[Pair, Report]:
            residual, report = derivative.gradient(data, None, None, w)
            return residual, report._replace(objective=envelope(_lagrangian, data, w))

        return Equation.symmetric(Partial(fn, self.data), (answer.point.x, answer.point.y), usable)


def _lagrangian(data: Data, point: Pair) -> jax.Array:
    x, y = point
    return data.objective(x) + data.cost * dot(y, data.image(x))


def _split(
    product: Product, b: jax.Array, absent: jax.Array, y: jax.Array, Ax: jax.Array, rho: jax.Array
) -> Pair:
    """Here z is the slack, b − Ax."""

    def split(v: jax.Array) -> Pair:
        return product.split(v)[:2] if v.ndim == 1 else jax.vmap(split, -1, -1)(v)

    s, y = split(rho * (b - jnp.where(absent, 0, Ax)) - y)
    return s / rho, y


class Run(NamedTuple):
    """The method's state, and the search for a proof that there is no solution."""

    method: halpern.Run
    search: Search


class Anchored(Phase):
    """The loop. The problem's x, s and y are `units` times those of its steps."""

    burst, patience = halpern.STEPS, halpern.PATIENCE
    pooling = halpern.POOLING
    matrices: halpern.Matrices
    units: Point
    terms: halpern.Terms

    def __init__(self, data: Data, options: Options):
        self.data, self.options = data, options

    def prepared(self, run: state.Run, best: Answer, needed: jax.Array) -> Self:
        data = self.data
        matrices, d, e = halpern.Matrices.of(data.P, data.A, data.product.largest)
        split = Partial(functools.partial(_split, data.product), data.b * e, data.absent)
        terms = halpern.Terms(data.weight, data.q * d, None, split)
        return self.replace(matrices=matrices, units=Point(d, 1 / e, e), terms=terms)

    @property
    def _first_sigma(self) -> jax.Array:
        """The sigma that a rho of 1 stands for."""
        return halpern.first_sigma(self.terms.q, self.data.b / self.units.s)

    def enter(self, run: state.Run, best: Answer) -> Run:
        x, _, y = map(jnp.divide, run.point, self.units)
        method = halpern.Run.start(self.matrices, x, y, self._first_sigma / run.rho)
        return Run(method, Search.start(*run.rays))

    def advance(self, run: Run, best: Answer, turn: loop.Round) -> Advance:
        data, units, had_ray = self.data, self.units, run.search.has_ray
        terms = self.terms.feasibility_if(had_ray)
        adapts = self.options.rho is None
        method, result = halpern.advance(self.matrices, terms, run.method, turn.steps, adapts)

        point = Point(result.at.x * units.x, result.z * units.s, result.at.y * units.y)
        moves = result.move.y * units.y, result.move.x * units.x
        rtol = relative_tolerance(data, self.options)
        examine = Partial(run.search.examined, data, point, moves, rtol)
        search = only_if(turn.live & (result.is_steady | had_ray), examine, run.search)
        fresh = halpern.Run.at_iterate(tree.zeros_like(method.at), self._first_sigma)
        method = tree.where(search.has_ray & ~had_ray, fresh, method)
        found = self._certified(point)
        method = method.leaning(*(error.value for error in found.errors[:2]))
        return Advance(Run(method, search), search.concluded(found))

    def leave(self, run: Run, entered: state.Run) -> state.Run:
        x, y = run.method.at.x * self.units.x, run.method.at.y * self.units.y
        s, y, _ = self.data.product.split(-self.data.image(x) - y)
        return state.Run(Point(x, s, y), self._first_sigma / run.method.sigma, run.search.rays[:2])

    def _certified(self, point: Point) -> Certificate:
        found = certify(self.data, point, self.options)
        assert found.excess is not None
        point, units = found.point.point, self.units
        rows, columns = self.data.residuals(point)
        own = point.x / units.x, point.y / units.y
        doubt = self.data.cost * halpern.doubt(own, columns * units.x, rows / units.s)
        excess = found.excess._replace(value=jnp.maximum(found.excess.value, doubt))
        return found._replace(excess=excess)
