"""The minimiser of a `Program`'s objective − mu·Σ log(slack), by Newton steps from its solution."""

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg import tree
from jadmm.linalg.products import largest
from jadmm.linalg.systems import Pair
from jadmm.phases.interior_point import InteriorPoint, Point, State

# A slack or a multiplier at most doubles in a step, so this many cross the dtype's whole range.
_STEPS = 60
# A point with a larger error than this is no minimiser.
_WORST_ERROR = 1e-3
# A slack that ends this many times its size at the solution is held by the barrier alone.
_GROWN = 4


class CentralPath(InteriorPoint):
    """The same Newton system, aimed at one point of the path. The program is equilibrated."""

    def minimiser(self, x: jax.Array, y: jax.Array, mu: jax.Array) -> Pair:
        """Its x and y, from those of the solution. They are NaN if there seems to be none."""
        program = self.program

        def measured(at: Point) -> State:
            dual, primal = residuals = self._residuals(at)
            off_centre = jnp.where(self.has_slack, at.slack * at.multiplier / mu - 1, 0)
            rows = jnp.concatenate([off_centre, primal / (1 + jnp.abs(self.bound))])
            error = jnp.maximum(largest(rows), largest(dual) / (1 + largest(at.multiplier)))
            return self.start()._replace(at=at, residuals=residuals, error=error)

        def step(carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
            state, steps = carry
            at, solve = state.at, program.system.factor(*self.penalties(state))
            surplus = jnp.where(self.has_slack, at.slack * at.multiplier - mu, 0)
            return measured(self._moved(at, self._newton(state, solve, surplus))), steps + 1

        def is_off(carry: tuple[State, jax.Array]) -> jax.Array:
            return (carry[0].error > program.digits.solved) & (carry[1] < _STEPS)

        start = self._centred(x, y, mu)
        end, _ = lax.while_loop(is_off, step, loop.varying((measured(start), jnp.int32(0))))
        # A slack that grows until the dtype loses its curvature may be growing for ever.
        has_grown = self.has_slack & (end.at.slack > _GROWN * start.slack)
        is_lost = jnp.any(has_grown & (mu < program.digits.faint * end.at.slack**2))
        found = end.at.x, self._net(end.at.multiplier)
        is_found = (end.error <= _WORST_ERROR) & ~is_lost
        return tree.where(is_found, found, tree.scale(jnp.nan, found))

    def _centred(self, x: jax.Array, y: jax.Array, mu: jax.Array) -> Point:
        """Each slack and multiplier, raised alike until their product is mu."""
        forces = self._on_sides(y)
        difference = self.bound - self._on_sides(self.program.A @ x) - jnp.maximum(forces, 0)
        larger = (jnp.abs(difference) + jnp.hypot(difference, 2 * jnp.sqrt(mu))) / 2
        slack = jnp.where(difference > 0, larger, mu / larger)
        multiplier = jnp.where(self.has_slack, mu / slack, jnp.where(self.used, forces, 0))
        return Point(x, jnp.where(self.has_slack, slack, 0), multiplier)
