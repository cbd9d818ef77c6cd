"""Thøgersen (2016), Figure 4: the safest premium and the most profitable one, against the deductible."""

import ruinopt

scenario = {
    "problem": "premium",
    "claims": {"law": "lognormal", "meanlog": 1.6, "sdlog": 1.99},
    "market": {
        "customers": 10_000,
        "liability": 5000,
        "interest": 0.02,
        "frequency": {"rate": 3},
        "risk_aversion": 3,
    },
}

rows = ruinopt.sweep(scenario, {"objective": ["ruin", "drift"], "deductible.amount": "0:5000:11"})
print(rows.pivot(index="deductible.amount", columns="objective", values="premium").round(1))

figure = ruinopt.plot_sweep(rows, "premium")
axes = figure.axes[0]
axes.legend(["least ruin", "largest drift"])
axes.set(xlabel="Deductible", ylabel="Premium", ylim=0)
axes.set_title("The best premium", loc="left", fontweight="bold")
figure.savefig("thogersen_figure.png", dpi=150)
