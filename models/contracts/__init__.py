"""Contracts: the loss function, the levers, their prices, and the book that folds them."""
