"""Grids, the cell equations and their derivatives: arrays in, arrays out."""
