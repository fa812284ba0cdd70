import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever XLA compiles a program."""
    events = []

    def listen(event, seconds, **details):
        if "backend_compile" in event:
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
