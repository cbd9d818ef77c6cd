"""Programs written out for other solvers."""

from ruinopt.analysis.export.formats import export

__all__ = ["export"]
