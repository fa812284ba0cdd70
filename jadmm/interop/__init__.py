"""Adapters for other libraries. Import the one you need: each requires its own extra."""
