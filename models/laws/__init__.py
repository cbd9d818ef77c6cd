"""Claim laws."""
