"""Ruin with a risky asset, or a Brownian term in the surplus."""
