"""The values of five papers and of some closed forms beside ours, each solved on the spot."""

from ruinopt.analysis.verify.papers import verify
from ruinopt.analysis.verify.row import Row

__all__ = ["Row", "verify"]
