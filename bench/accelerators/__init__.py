"""Compile for a GPU or a TPU that is absent, and count what the program would do there."""
