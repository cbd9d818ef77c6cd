"""Ruin with a Brownian term in the surplus, whose variance a control may set."""
