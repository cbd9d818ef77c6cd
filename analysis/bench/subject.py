"""One scenario of a benchmark: what identifies its runs, and the answers that they are scored against."""

from dataclasses import asdict, fields, replace
from itertools import chain
from typing import Any

from ruinopt.analysis.batch.identity import scenario_digest
from ruinopt.analysis.batch.ledger import Ledger, Row, fingerprint_of
from ruinopt.analysis.batch.parcel import Parcel
from ruinopt.analysis.batch.released import released_fingerprints
from ruinopt.analysis.bench import plan, score
from ruinopt.analysis.bench.plan import Choices, Entry
from ruinopt.analysis.bench.processes import Processes
from ruinopt.analysis.bench.trial import Trial
from ruinopt.inputs.plugins import Plugin
from ruinopt.inputs.scenario import Scenario
from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Result

_RELEASED_SOURCE = "cyipopt"  # the only Ipopt of release 0.1, whose rows name none
_REFERENCE_SECONDS = 120
_STEEPEST_ORDER = 3  # of the time in the cells, as for a dense factorisation; a steeper rise is noise
_REFINEMENT, _MOST_CELLS = 3, 2000  # the reference has so many times the finest grid, up to so many cells
_FIXED_TOLERANCE, _TOLERANCE = 1e-10, 1e-7  # of a reference that chooses its own grid


class Subject:
    """A scenario under the terms of one benchmark."""

    def __init__(self, name: str, scenario: Scenario, plugins: list[Plugin], choices: Choices) -> None:
        self.name, self._plugins, self._choices = name, plugins, choices
        try:
            self._scenario = scenario.with_overrides({"solve": None}).portable()
            self.problem = self._scenario.problem()
        except InputError as error:
            raise InputError(f"{error.reason} (In the scenario {name}.)", error.key) from None
        self._family = plan.family_of(self.problem)
        self._digest = scenario_digest(self._scenario)
        self._answers: dict[str, Result | None] = {}

    def fingerprint(self, entry: Entry) -> str:
        plugins = sorted(plugin.fingerprint() for plugin in self._plugins)
        terms = [*entry.settings().values(), self._choices.time_limit]
        source = [] if entry.ipopt_source in (None, _RELEASED_SOURCE) else [entry.ipopt_source]
        return fingerprint_of(self.name, self._digest, *plugins, *map(str, [*terms, *source]))

    def resume(self, ledger: Ledger) -> None:
        """Take up the rows of this name, unless they are of a changed scenario or under other terms."""
        own = {key: row for key, row in ledger.rows.items() if row.get("scenario") == self.name}
        for digest in chain([self._digest], released_fingerprints(self._scenario)):
            self._digest = digest
            if all(self.fingerprint(_entry_of(row)) == key for key, row in own.items()):
                break
        else:
            raise InputError(
                f"{ledger.path} holds runs of {self.name} with another scenario, claims file, plugin or "
                "time limit. Delete it to start again, or choose another folder.",
                "--out",
            )
        for row in own.values():
            if "family" not in row:  # written by release 0.1
                row["family"] = self._family.name
                row |= {"ipopt_source": _RELEASED_SOURCE} if row.get("solver") == "ipopt" else {}

    def run(self, entry: Entry, processes: Processes, ledger: Ledger) -> Row:
        """The row of one run. `ledger` holds those made so far."""
        row = {"scenario": self.name, "problem": self.problem.name, "family": self._family.name}
        row |= asdict(entry)
        if reason := self._why_out_of_reach(entry, ledger):
            message = f"{reason} Give --cells to run it all the same."
            return row | {"verdict": "skipped", "status": "skipped", "message": message}
        settings = {**entry.settings(), "time_limit": self._choices.time_limit}
        trial = Trial(self._parcel(entry.solver), settings, plan.library(entry.solver), entry.ipopt_source)
        attempt, reference, usual = processes.run(trial), None, None
        if attempt.result:
            reference = self._reference(processes)
            usual = self._default_answer(processes, cells=entry.cells) if entry.cells else None
        return row | score.row(self.problem, attempt, reference, usual)

    def _why_out_of_reach(self, entry: Entry, ledger: Ledger) -> str | None:
        """What coarser grids show, if this one would only use up the limit. Named grids are always run."""
        if self._choices.cells or not entry.cells:
            return None
        coarser = [cells for cells in plan.grids(self.problem, self._choices) if cells < entry.cells]
        rows = [ledger.rows.get(self.fingerprint(replace(entry, cells=cells)), {}) for cells in coarser]
        if not rows:
            return None
        last, limit = rows[-1], self._choices.time_limit
        if last.get("verdict") == "skipped" or (last.get("verdict") == "limit" and last["seconds"] >= limit):
            return "A coarser grid was out of reach in the time."
        spent = [row["cpu_seconds"] for row in rows[-2:] if row.get("cpu_seconds")]
        if len(spent) == 2:
            growth = min(spent[1] / spent[0], (entry.cells / coarser[-1]) ** _STEEPEST_ORDER)
            if growth * spent[1] > limit:
                return f"By the last two grids it would take {growth * spent[1]:.0f} s."
        return None

    def _reference(self, processes: Processes) -> Result | None:
        """The best answer of the default method and solver, well beyond the finest grid.

        One that is only a local optimum has to beat that of a cold start, and of another solver.
        """
        cells = plan.grids(self.problem, self._choices)
        refined: dict[str, Any] = {}
        if cells and self._family.methods:
            refined["cells"] = min(_REFINEMENT * max(cells), _MOST_CELLS)
        elif not self._family.methods:
            refined["tolerance"] = _FIXED_TOLERANCE if self._family is plan.FIXED else _TOLERANCE
        found = filter(None, (self._default_answer(processes, **each) for each in (refined, {})))
        best = min(found, key=lambda result: result.error or 0, default=None)
        if best and best.status == "locally_optimal":
            for other in ({"start": "cold"}, {"solver": "slsqp"}):
                rival = self._default_answer(processes, **refined, **other)
                best = rival if rival and score.beats(self.problem, rival, best) else best
        return best

    def _default_answer(self, processes: Processes, **settings: Any) -> Result | None:
        """What the product answers when left to itself but for these settings, if it reaches an answer."""
        if (key := str(settings)) not in self._answers:
            trial = Trial(
                self._parcel(), {**settings, "time_limit": _REFERENCE_SECONDS}, self._family.library
            )
            result = processes.run(trial, timed=False).result
            decided = result and (result.answered or result.status in ("infeasible", "unbounded"))
            self._answers[key] = result if decided else None
        return self._answers[key]

    def _parcel(self, solver: str | None = None) -> Parcel[Scenario]:
        return Parcel(self._scenario, [self._scenario.table, solver], self._plugins)


def _entry_of(row: Row) -> Entry:
    return Entry(**{part.name: row[part.name] for part in fields(Entry) if part.name in row})
