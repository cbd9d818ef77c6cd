"""Programs written out for other solvers."""

from ruinopt.analysis.export.formats import FORMATS, export

__all__ = ["FORMATS", "export"]
