"""Solvers and methods compared on equal terms."""
