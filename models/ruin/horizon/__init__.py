"""Ruin up to a finite horizon, watched continuously, under levels that are chosen once."""
