"""Adapters for generic solvers. Nothing here knows about insurance."""
