"""Factorisations, linear maps and arithmetic on pytrees."""
