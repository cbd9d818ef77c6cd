"""What each command does. Those that can fail without bad input return the exit code."""

import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ruinopt.analysis.report import FORMATS, NothingToSave, check_output, save
from ruinopt.cli.exit_codes import ANSWERED, BAD_INPUT, NO_ANSWER
from ruinopt.cli.terminal import say, show, working, write
from ruinopt.inputs import scenario as scenarios
from ruinopt.inputs.files import claims_path, user_path
from ruinopt.inputs.plugins import Plugin
from ruinopt.models.errors import InputError
from ruinopt.models.results.page import Page, Section
from ruinopt.models.results.view import View

if TYPE_CHECKING:
    from ruinopt.analysis.verify import Row
    from ruinopt.models.problem import Problem


@dataclass
class Request:
    """A scenario, and the flags that change it."""

    source: str
    changes: list[str] | None
    method: str | None
    solver: str | None
    plugins: list[str] | None

    def scenario(self) -> scenarios.Scenario:
        """With the changes made in the order given, and `--method` and `--solver` last."""
        changes = [(key, scenarios.parse_value(text)) for key, text in _pairs(self.changes or [], "--set")]
        flags = {"solve.method": self.method, "solve.solver": self.solver}
        changes += [(key, flag) for key, flag in flags.items() if flag is not None]
        scenario = scenarios.read(self.source)
        for key, value in changes:
            scenario = scenario.with_overrides({key: value})
        return scenario

    def problem(self, outputs: list[str]) -> "Problem":
        """The problem, with its plugins loaded. Refused if one of the `outputs` is its claims file."""
        Plugin.load_all(self.plugins or [])
        scenario = self.scenario()
        _refuse_to_overwrite_claims(scenario, outputs)
        return scenario.problem()


def run(request: Request, as_json: bool, outputs: list[str]) -> int:
    for path in outputs:
        check_output(path, FORMATS)
    with working() as meter:
        result = request.problem(outputs).solve(progress=meter.doing)
    _deliver(result, as_json, outputs)
    return _exit_code(result.answered, result.status, result.message)


def examples(name: str | None) -> None:
    if name is not None:
        write(scenarios.example_text(name).rstrip("\n"), sys.stdout)
        return
    note = "'ruinopt run NAME' solves one. 'ruinopt examples NAME > mine.toml' gives you a copy to edit."
    rows = [[name, description] for name, description in scenarios.examples().items()]
    show(Page("", sections=[Section("Shipped scenarios", rows, note=note)]))


def verify(as_json: bool) -> int:
    from ruinopt.analysis.verify import verify

    with working() as meter:
        rows = verify(progress=meter.doing)
    misses = sum(not row.passed for row in rows)
    if as_json:
        _print_json({"passed": not misses, "rows": [{**asdict(row), "verdict": row.verdict} for row in rows]})
    else:
        show(Page("The papers' values beside ours", sections=list(_sections_by_paper(rows))))
        tally = f"{len(rows) - misses} of {len(rows)} checks pass." + (f" {misses} MISS." if misses else "")
        write(f"\n{tally}", sys.stdout)
    return NO_ANSWER if misses else ANSWERED


def _sections_by_paper(rows: list["Row"]) -> Iterator[Section]:
    """A table of checks for each paper, and then its errata as numbered notes."""
    for paper in dict.fromkeys(row.paper for row in rows):
        own = [row for row in rows if row.paper == paper]
        errata = dict.fromkeys(row.erratum for row in own if row.erratum)
        marks = {erratum: f"({number})" for number, erratum in enumerate(errata, 1)}
        cells = [
            [
                row.item,
                row.printed,
                row.right,
                row.ours,
                f"{row.verdict} {marks.get(row.erratum, '')}".strip(),
            ]
            for row in own
        ]
        yield Section(paper, cells, ["item", "paper", "right value", "ours", ""], words=(0, 1, 2, 3, 4))
        if errata:
            yield Section(f"{paper}: where the paper is wrong", [[marks[each], each] for each in errata])


def sweep(
    request: Request,
    vary: list[str],
    outputs: list[str],
    jobs: int | None,
    scheduler: str | None,
    column: str | None,
) -> int:
    from ruinopt.analysis.sweep import sweep
    from ruinopt.analysis.sweep.view import SweepView

    tables = [path for path in outputs if check_output(path, FORMATS).suffix.lower() == ".csv"]
    if len(tables) > 1:
        raise InputError("names two CSV files. A sweep keeps its rows in one.", "--out")
    varied = _pairs(vary, "--vary")
    if len(dict(varied)) < len(varied):
        raise InputError("names a key twice. List all its values once, as in KEY=a,b,c.", "--vary")
    with working() as meter:
        scenario = request.scenario()
        _refuse_to_overwrite_claims(scenario, outputs)
        rows = sweep(
            scenario,
            dict(varied),
            out=tables[0] if tables else None,
            jobs=1 if jobs is None and scheduler is None else jobs,
            scheduler=scheduler,
            plugins=request.plugins or [],
            progress=meter.counting,
        )
    if tables:
        say(f"Wrote {tables[0]}")
    view = SweepView(rows, column)
    _deliver(view, as_json=False, outputs=[path for path in outputs if path not in tables])
    if view.answered:
        return ANSWERED
    say(f"No case has an answer. The first says: {rows['message'].iloc[0]}")
    return BAD_INPUT if set(rows["status"]) == {"invalid"} else NO_ANSWER


def simulate(
    request: Request, paths: int, seed: int, horizon: float | None, as_json: bool, outputs: list[str]
) -> int:
    from ruinopt.analysis.simulation import simulate

    for path in outputs:
        check_output(path, FORMATS)
    with working() as meter:
        found = simulate(
            request.problem(outputs), paths=paths, seed=seed, horizon=horizon, progress=meter.doing
        )
    _deliver(found, as_json, outputs)
    return _exit_code(found.answered, found.status, found.message)


def bench(
    names: list[str],
    out: str,
    quick: bool,
    lists: dict[str, list[str] | None],
    time_limit: float,
    plugins: list[str],
) -> None:
    from ruinopt.analysis.bench import bench
    from ruinopt.analysis.bench.page import overview

    chosen: dict[str, Any] = {
        name: [scenarios.parse_value(part) for text in given for part in text.split(",")]
        for name, given in lists.items()
        if given
    }
    with working() as meter:
        runs = bench(
            names,
            out=out,
            quick=quick,
            time_limit=time_limit,
            plugins=plugins,
            progress=meter.counting,
            **chosen,
        )
    show(overview(runs))
    say(f"Wrote {Path(out, 'runs.csv')} and {Path(out, 'index.html')}")


def export(request: Request, out: str) -> None:
    from ruinopt.analysis.export import FORMATS as PROGRAM_FORMATS
    from ruinopt.analysis.export import export

    check_output(out, PROGRAM_FORMATS)
    with working():
        sentence = export(request.problem([out]), out)
    show(Page("", [sentence]))


def _exit_code(answered: bool, status: str, message: str | None) -> int:
    """The exit code of a solve, after saying why if it has no answer."""
    if not answered:
        say(f"No usable solution ({status}). {message or ''}")
    return ANSWERED if answered else NO_ANSWER


def _deliver(answer: View, as_json: bool, outputs: list[str]) -> None:
    """Print an answer, then save it, so that a file that cannot be written does not cost the answer."""
    if as_json:
        _print_json(answer.to_dict())
    else:
        show(answer._page())
    for path in outputs:
        try:
            with working() as meter:
                meter.doing(f"Writing {path}")
                save(answer, path)
        except NothingToSave as error:
            say(error)
        else:
            say(f"Wrote {path}")


def _print_json(content: dict[str, Any]) -> None:
    write(json.dumps(content, indent=2, allow_nan=False), sys.stdout)


def _pairs(given: list[str], flag: str) -> list[tuple[str, str]]:
    """The key and the text of each KEY=VALUE that was given with a flag."""
    parts = [text.partition("=") for text in given]
    for text, (key, equals, _) in zip(given, parts, strict=True):
        if not (key.strip() and equals):
            raise InputError(f"{text!r:.60} is not KEY=VALUE, as in portfolio.loading=0.2.", flag)
    return [(key.strip(), value) for key, _, value in parts]


def _refuse_to_overwrite_claims(scenario: scenarios.Scenario, outputs: list[str]) -> None:
    def files(part: Any) -> Iterator[Path]:
        if isinstance(part, dict):
            if isinstance(part.get("file"), str):
                yield claims_path(part["file"], scenario.folder)
            yield from files(list(part.values()))
        elif isinstance(part, list):
            yield from (file for entry in part for file in files(entry))

    for file, path in product(files(scenario.table), outputs):
        with suppress(OSError):
            if file.is_file() and file.samefile(user_path(path)):
                raise InputError(f"{path} holds this scenario's claims. Choose another name.", "--out")
