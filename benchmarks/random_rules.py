"""Add random rules to the four problems, and count how the solves end. The tests run the first few of each.

python benchmarks/random_rules.py [--cases 300] [--first-seed 0] [--problem premium]
"""

import argparse
import sys
import time
from importlib import import_module
from pathlib import Path

LEAST_SOLVED = 0.95  # of the feasible cases


def main() -> int:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "models"))
    trials = import_module("random_rules.trial")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300, help="in all, shared evenly between the problems")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--problem", action="append", choices=list(trials.SUBJECTS))
    given = parser.parse_args()
    problems = given.problem or list(trials.SUBJECTS)
    seeds = range(given.first_seed, given.first_seed + given.cases // len(problems))

    done, seconds = {}, {}
    for problem in problems:
        done[problem], started = [], time.process_time()
        for seed in seeds:
            done[problem].append(trial := trials.run(problem, seed))
            if not trial.as_promised or trial.beaten:
                outcome = "beaten" if trial.beaten else trial.outcome
                print(
                    f"{outcome}: {trial.description}\n    feasible: {trial.feasible}. {trial.note}",
                    flush=True,
                )
        seconds[problem] = time.process_time() - started
    done["all"], seconds["all"] = [trial for found in done.values() for trial in found], sum(seconds.values())

    print(f"{'':14}" + "".join(f"{name:>11}" for name in ("feasible", *trials.OUTCOMES, "beaten", "seconds")))
    for problem, found in done.items():
        counts = [sum(trial.outcome == outcome for trial in found) for outcome in trials.OUTCOMES]
        row = [sum(trial.feasible for trial in found), *counts, sum(trial.beaten for trial in found)]
        print(f"{problem:14}" + "".join(f"{count:11}" for count in row) + f"{seconds[problem]:11.0f}")
    feasible = [trial for trial in done["all"] if trial.feasible]
    share = sum(trial.outcome == "solved" for trial in feasible) / max(len(feasible), 1)
    print(f"{share:.1%} of the feasible cases are solved; the target is {LEAST_SOLVED:.0%}.")
    print("A beaten case is solved, at a local optimum worse than the point that its rules were drawn from.")
    return int(share < LEAST_SOLVED or any(trial.outcome == "wrong" for trial in done["all"]))


if __name__ == "__main__":
    sys.exit(main())
