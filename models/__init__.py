"""Claim laws, levers, constraints, the four problems, their closed forms and results."""
