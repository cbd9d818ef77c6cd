"""The table of docs/bench.md, from the rows of a benchmark: python benchmarks/standings.py bench/runs.csv"""

import sys

import pandas as pd


def standing(solver: str, runs: pd.DataFrame) -> tuple[float, float, str]:
    """What to rank by, and the words: the median CPU seconds of what was solved, and how much if not all."""
    solved = runs[runs["verdict"] == "solved"]
    seconds = solved["cpu_seconds"].median() if len(solved) else 0.0
    share = "" if len(solved) == len(runs) else f" ({len(solved)} of {len(runs)})"
    words = f"{solver} {seconds:.2g}{share}" if len(solved) else f"{solver} none"
    return -len(solved) / len(runs), seconds, words.strip()


def main(path: str) -> None:
    runs = pd.read_csv(path).query("verdict != 'unfit'")
    runs["solver"] = runs["ipopt_source"].fillna(runs["solver"]).fillna("")
    print("| Problems | Method | Solvers from a warm start, with their median seconds | Cold starts solved |")
    print("|---|---|---|---|")
    for (family, method), own in runs.fillna({"method": ""}).groupby(["family", "method"], sort=False):
        warm, cold = own[own["start"] == "warm"], own[own["start"] == "cold"]
        ranked = sorted(standing(solver, each) for solver, each in warm.groupby("solver"))
        from_cold = f"{(cold['verdict'] == 'solved').sum()} of {len(cold)}" if len(cold) else ""
        cells = [family, method and f"`{method}`", ", ".join(words for *_, words in ranked), from_cold]
        print(f"| {' | '.join(cells)} |")
    print("\n" + ", ".join(f"{count} {verdict}" for verdict, count in runs["verdict"].value_counts().items()))
    print(f"{runs['cpu_seconds'].sum():.0f} CPU seconds on the clock")


if __name__ == "__main__":
    main(sys.argv[1])
