"""Methods and solvers compared on equal terms."""

from ruinopt.analysis.bench.run import bench

__all__ = ["bench"]
