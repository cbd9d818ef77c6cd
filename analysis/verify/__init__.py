"""The five papers' values beside ours, each solved on the spot."""

from ruinopt.analysis.verify.papers import verify
from ruinopt.analysis.verify.row import Row

__all__ = ["Row", "verify"]
