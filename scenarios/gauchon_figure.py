"""Gauchon et al. (2020), Figure 1: survival against the spend on prevention peaks alike for every surplus."""

from matplotlib.figure import Figure

import ruinopt

scenario = {
    "problem": "prevention",
    "surplus": [0, 10, 15],
    "claims": {"law": "exponential", "mean": 10},
    "portfolio": {"frequency": 0.5, "premium": 10},
    "prevention": {"response": "exponential", "floor": 0.25, "decay": 1},
}

best = ruinopt.load(scenario).solve().values["spend"]
rows = ruinopt.sweep(scenario, {"prevention.spend": "0:7.4:38"})
print(f"The best spend is {best:.4f}, whatever the surplus.")

figure = Figure(figsize=(6.4, 4), layout="constrained")
axes = figure.add_subplot(xlabel="Spend on prevention", ylabel="Probability of survival")
for surplus in (15, 10, 0):
    axes.plot(rows["prevention.spend"], 1 - rows[f"ruin_at_{surplus}"], label=f"surplus {surplus}")
axes.axvline(best, color="grey", linestyle=":", label="best spend")
axes.legend()
figure.savefig("gauchon_figure.png", dpi=150)
