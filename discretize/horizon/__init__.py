"""Ruin up to a finite horizon under a fixed contract, by inversion in time or by steps."""
