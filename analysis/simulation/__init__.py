"""The surplus simulated under a solved policy, as a check on the solver."""

from ruinopt.analysis.simulation.run import simulate

__all__ = ["simulate"]
