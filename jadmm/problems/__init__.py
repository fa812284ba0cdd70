"""Ready-made solvers: each checks its data, scales it, calls a method and certifies."""
