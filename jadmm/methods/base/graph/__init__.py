"""ADMM in graph form, which `admm` runs for a penalty on x plus a loss of a table's predictions."""
