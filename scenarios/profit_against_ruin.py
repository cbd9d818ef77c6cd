"""The frontier: the most profitable constant retention under each cap on the probability of ruin."""

import math

import ruinopt

scenario = {
    "problem": "ruin",
    "objective": "profit",
    "surplus": [150],
    "claims": {"law": "lognormal", "mean": 3.4, "sd": 6},
    "portfolio": {"frequency": 200, "loading": 0.1},
    "excess_of_loss": {"retention": [0, math.inf], "loading": 0.3},
    "constraints": [
        {"kind": "constant", "lever": "excess_of_loss"},
        {"kind": "ruin", "surplus": 150, "at_most": 0.05},
    ],
}

rows = ruinopt.sweep(scenario, {"constraints.ruin.at_most": [0.052, 0.06, 0.075, 0.1]})
print(rows[["constraints.ruin.at_most", "status", "ruin_at_150", "profit"]].round(4).to_string(index=False))

figure = ruinopt.plot_sweep(rows, "profit")
axes = figure.axes[0]
axes.set(xlabel="Cap on the probability of ruin, from a surplus of 150", ylabel="Expected profit per year")
axes.set_title("What safety costs", loc="left", fontweight="bold")
figure.savefig("profit_against_ruin.png", dpi=150)
