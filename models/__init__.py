"""Claim laws, levers, constraints, the problems, their closed forms and results."""
