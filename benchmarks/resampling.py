"""Time the bootstrap, and count how often its interval holds the truth.

python benchmarks/resampling.py [FOLDER with danish_fire.csv] [--coverage SAMPLES]
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import ruinopt

SECONDS = 5  # of processor time, for 200 resamples of the Danish claims
LOSSES = 500  # in each simulated sample
RESAMPLES = 39  # few, for speed: the ends are then the second least and the second largest
LOMAX = ruinopt.Lomax(shape=2.5, scale=1.5)
CASES = {  # the true law, the keys that model a sample from it, and the levers
    "gamma, shape 2": (ruinopt.Gamma(shape=2, scale=0.5), {}, {}),
    "Lomax, shape 2.5": (LOMAX, {}, {}),
    "Lomax, tail fitted": (LOMAX, {"tail_above": 2}, {}),
    "Lomax, retention 4": (LOMAX, {}, {"excess_of_loss": {"retention": 4, "premium": 0.2}}),
}


def danish(folder: Path) -> bool:
    problem = ruinopt.RuinProblem(
        claims={"file": folder / "danish_fire.csv", "column": "Total", "date": "Date"},
        portfolio={"loading": 0.1},
        excess_of_loss={"retention": 12.8, "loading": 0.3},
        surplus=[100],
        target_ruin=0.005,
    )
    problem.solve()
    began = time.process_time()
    result = problem.replace(uncertainty={}).solve()
    seconds = time.process_time() - began
    low, capital, high = (result.values[name] for name in ("capital_low", "capital", "capital_high"))
    print(f"Danish, 200 resamples: {seconds:.2f} s against a target of {SECONDS}")
    print(f"  capital {capital:.1f}, from {low:.0f} to {high:.0f}")
    print(f"  ψ(100) from {result.curve['ruin_low'][0]:.3f} to {result.curve['ruin_high'][0]:.3f}")
    return seconds < SECONDS


def coverage(name: str, samples: int) -> float:
    """The premium and the quote are the same for every sample, so all estimate one true capital."""
    law, model, levers = CASES[name]
    keys = {"portfolio": {"premium": 1.5}, "surplus": [0], "target_ruin": 0.005, **levers}
    truth = ruinopt.RuinProblem(claims=law, **keys).solve(tolerance=1e-5).values["capital"]
    rng, held = np.random.default_rng(1), 0
    for seed in range(samples):
        losses = law.sample(LOSSES, rng)
        claims = {"values": losses, **model} if model else losses
        uncertainty = {"resamples": RESAMPLES, "seed": seed}
        values = (
            ruinopt.RuinProblem(claims=claims, uncertainty=uncertainty, **keys).solve(tolerance=1e-4).values
        )
        held += (values["capital_low"] or np.inf) <= truth <= (values["capital_high"] or np.inf)
    share = held / samples
    error = (share * (1 - share) / samples) ** 0.5
    print(f"{name}: {share:.0%} of {samples} intervals, standard error {error:.0%}", flush=True)
    return share


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--coverage", type=int, default=0, metavar="SAMPLES")
    asked = parser.parse_args()
    met = [danish(asked.folder)] if asked.folder else []
    if asked.coverage:
        light, *_ = (coverage(name, asked.coverage) for name in CASES)
        met.append(0.85 <= light <= 0.95)
    sys.exit(not all(met))
