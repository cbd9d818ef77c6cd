"""One scenario, solved for every combination of some values."""

from ruinopt.analysis.sweep.run import sweep
from ruinopt.analysis.sweep.view import plot_sweep

__all__ = ["plot_sweep", "sweep"]
