"""How much capital does excess-of-loss cover save, as the reinsurer's price rises?"""

import math

import ruinopt

scenario = {
    "problem": "ruin",
    "target_ruin": 0.005,
    "claims": {"law": "lognormal", "mean": 3.4, "sd": 6},
    "portfolio": {"frequency": 200, "loading": 0.1},
    "excess_of_loss": {"retention": [0, math.inf], "loading": 0.3},
}

rows = ruinopt.sweep(scenario, {"excess_of_loss.loading": [0.15, 0.2, 0.3, 0.5, 0.8]})
rows["saved"] = rows["capital_without"] - rows["capital"]
print(rows[["excess_of_loss.loading", "capital", "saved"]].round(2).to_string(index=False))

figure = ruinopt.plot_sweep(rows, "capital")
axes = figure.axes[0]
axes.axhline(rows["capital_without"][0], color="grey")
axes.legend(["with the best cover", "without cover"])
axes.set(xlabel="The reinsurer's loading", ylabel="Capital", ylim=0)
axes.set_title("Capital for a 0.5% probability of ruin", loc="left", fontweight="bold")
figure.savefig("capital_against_price.png", dpi=150)
