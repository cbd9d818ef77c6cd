"""Run the checks of every paper."""

from collections.abc import Callable
from importlib import import_module

from ruinopt.analysis.verify.row import Row

# The papers, then the closed forms of other problems.
# Each module has `rows()`. They are imported late, because they bring in the solvers.
PAPERS = {
    "Ragulina": "ragulina",
    "Ma, Bai and Liu": "ma_bai_liu",
    "Golubin and Gridin": "golubin",
    "Gauchon et al.": "gauchon",
    "Thøgersen": "thogersen",
    "Finite horizon": "horizon",
    "Yearly renewal": "renewal",
    "Optimal dividends": "dividends",
    "A risky asset": "investment",
}


def verify(progress: Callable[[str], None] | None = None) -> list[Row]:
    """Every row, by paper. A solve that fails is a row that misses, and the other papers still run."""
    rows: list[Row] = []
    for paper, module in PAPERS.items():
        if progress:
            progress(f"Checking {paper}")
        try:
            for row in import_module(f"{__package__}.{module}").rows():
                rows.append(row)
        except Exception as error:
            found = f"{type(error).__name__}: {error}"
            rows.append(Row.statement(paper, "The remaining checks", says="", found=found, passed=False))
    return rows
