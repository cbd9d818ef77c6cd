"""The ruin problem: fixed contracts, and levers as functions of the surplus."""
