"""Ruin at the ends of periods: the law of a period's claims, and the recursion over periods."""
