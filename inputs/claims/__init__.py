"""Claims files, as people really save them."""

from ruinopt.inputs.claims.reader import ClaimsFile, read_claims

__all__ = ["ClaimsFile", "read_claims"]
