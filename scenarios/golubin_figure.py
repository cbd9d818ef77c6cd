"""Golubin and Gridin (2010), Theorem 2: the solver finds the stop-loss contract with a deductible."""

import ruinopt

result = ruinopt.load(
    {
        "problem": "risk-bearing",
        "objective": "variation",
        "claims": {"law": "exponential", "mean": 10},
        "portfolio": {"loading": 0.5},
        "constraints": [{"kind": "max_retained", "at_most": 8}],
    }
).solve()
print(*result.summary, sep="\n")
ruinopt.save(result, "golubin_figure.png")
