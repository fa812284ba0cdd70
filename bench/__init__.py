"""Benchmarks of jadmm beside its peers. Run them with ``make bench``."""
