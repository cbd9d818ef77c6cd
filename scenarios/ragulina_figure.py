"""Ragulina (2016), Example 1: ruin with the best franchise and with none, and where the franchise stops."""

import ruinopt

result = ruinopt.load(
    {
        "problem": "ruin",
        "surplus": [0, 5, 10, 20],
        "claims": {"law": "exponential", "mean": 10},
        "portfolio": {"loading": 0.1},
        "franchise": {"amount": [0, 10]},
    }
).solve()
print(*result.summary, sep="\n")

figure = result.plot()
figure.axes[0].set(xlim=(0, 20), ylim=(0.75, 0.92))  # where the franchise matters
figure.axes[1].set(xlim=(0, 20))
figure.savefig("ragulina_figure.png", dpi=150)
