"""What the program being traced is meant for. `jadmm.tuning` sets it."""

import jax

# The pool's width and the platform. Part of jit's cache key, so a change compiles again.
overrides = jax.make_user_context((None, None))


def platform() -> str:
    """The platform that the program being traced is meant for."""
    device = overrides.value[1] or jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform
