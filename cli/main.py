"""The commands and their arguments. Nothing heavy is imported until one runs."""

import gc
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Annotated

import typer
from typer import Argument, Option

from ruinopt.cli.exit_codes import BAD_INPUT, NO_ANSWER, STOPPED

# Imports make some 200,000 objects that last. At Python's own 700, it would search them again and again.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000

app = typer.Typer(
    name="ruinopt",
    help="Find an insurer's best reinsurance, policy terms, prevention, premium, investment or dividends.",
    epilog="Start with 'ruinopt examples'. Exit codes: 0 answered, 2 bad input, 3 no usable solution.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

Scenario = Annotated[
    str, Argument(metavar="SCENARIO", help="A TOML file, or the name of a shipped scenario.")
]
Json = Annotated[bool, Option("--json", help="Print JSON instead of text.")]
Method = Annotated[
    str | None,
    Option(
        "--method", metavar="M", help="Ruin: nlp, nlp-full, lp or march. Dividends: lp or policy-iteration."
    ),
]
Solver = Annotated[
    str | None, Option("--solver", metavar="S", help="Such as ipopt, slsqp, clarabel or highs.")
]
Outs = Annotated[
    list[str] | None,
    Option("--out", metavar="FILE", help="Write a .json, .csv, .html, .png or .svg file. Repeatable."),
]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in portfolio.loading=0.2. Repeatable."),
]
Plugins = Annotated[
    list[str] | None,
    Option("--plugin", metavar="FILE.py|MODULE", help="Import your own constraints or solvers. Repeatable."),
]


@contextmanager
def _commands() -> Iterator[ModuleType]:
    """The code behind the commands. Whatever goes wrong in it becomes one message and an exit code."""
    from ruinopt.cli.terminal import say
    from ruinopt.models.errors import InputError

    try:
        from ruinopt.cli import commands

        yield commands
    except typer.Exit:
        raise
    except KeyboardInterrupt as stop:
        say(" ".join(["Stopped.", *getattr(stop, "__notes__", [])]))
        raise typer.Exit(STOPPED) from None
    except Exception as error:
        if os.environ.get("RUINOPT_TRACEBACK"):
            raise
        if isinstance(error, InputError | OSError):
            say(f"Error: {error}")
            raise typer.Exit(BAD_INPUT) from None
        say(f"Error: the work failed ({type(error).__name__}: {error}). RUINOPT_TRACEBACK=1 shows where.")
        raise typer.Exit(NO_ANSWER) from None


def _version(asked: bool) -> None:
    if asked:
        from ruinopt.models.version import __version__

        typer.echo(f"ruinopt {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None: ...


@app.command()
def run(
    scenario: Scenario,
    json: Json = False,
    out: Outs = None,
    method: Method = None,
    solver: Solver = None,
    changes: Changes = None,
    plugin: Plugins = None,
) -> None:
    """Solve a scenario and print the answer."""
    with _commands() as do:
        raise typer.Exit(do.run(do.Request(scenario, changes, method, solver, plugin), json, out or []))


@app.command()
def examples(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="The one to print.")] = None,
) -> None:
    """List the shipped scenarios, or print one to start from."""
    with _commands() as do:
        do.examples(name)


@app.command()
def verify(json: Json = False) -> None:
    """Solve the papers' examples, and show their values beside ours."""
    with _commands() as do:
        raise typer.Exit(do.verify(json))


@app.command()
def sweep(
    scenario: Scenario,
    vary: Annotated[
        list[str],
        Option("--vary", metavar="KEY=VALUES", help="KEY=a,b,c or KEY=low:high:count. Repeat it for a grid."),
    ],
    out: Annotated[
        list[str] | None,
        Option(
            "--out",
            metavar="FILE",
            help="A .csv to fill and resume; also .json, .html, .png, .svg. Repeatable.",
        ),
    ] = None,
    jobs: Annotated[int | None, Option(metavar="N", help="Solve in this many local processes.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Solve on this Dask cluster.")] = None,
    show: Annotated[str | None, Option(metavar="COLUMN", help="The column that a picture shows.")] = None,
    method: Method = None,
    solver: Solver = None,
    changes: Changes = None,
    plugin: Plugins = None,
) -> None:
    """Solve a scenario for every combination of some values."""
    with _commands() as do:
        request = do.Request(scenario, changes, method, solver, plugin)
        raise typer.Exit(do.sweep(request, vary, out or [], jobs, scheduler, show))


@app.command()
def simulate(
    scenario: Scenario,
    paths: Annotated[int, Option(metavar="N", help="Paths from each starting surplus.")] = 10_000,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same answer.")] = 0,
    horizon: Annotated[float | None, Option(metavar="T", help="Count only ruin before this time.")] = None,
    json: Json = False,
    out: Outs = None,
    method: Method = None,
    solver: Solver = None,
    changes: Changes = None,
    plugin: Plugins = None,
) -> None:
    """Check the solved policy by simulating the surplus."""
    with _commands() as do:
        request = do.Request(scenario, changes, method, solver, plugin)
        raise typer.Exit(do.simulate(request, paths, seed, horizon, json, out or []))


@app.command()
def bench(
    out: Annotated[str, Option("--out", metavar="FOLDER", help="For runs.csv and index.html.")],
    scenarios: Annotated[
        list[str] | None, Argument(metavar="[SCENARIO]...", help="The shipped suite, if left out.")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Fewer scenarios, solvers and grids.")] = False,
    method: Annotated[
        list[str] | None, Option("--method", metavar="M,...", help="Only these methods.")
    ] = None,
    solver: Annotated[
        list[str] | None, Option("--solver", metavar="S,...", help="Only these solvers.")
    ] = None,
    cells: Annotated[list[str] | None, Option("--cells", metavar="N,...", help="These grid sizes.")] = None,
    start: Annotated[
        list[str] | None, Option("--start", metavar="warm|cold", help="Only this start.")
    ] = None,
    time_limit: Annotated[float, Option(metavar="SECONDS", help="For each run.")] = 20,
    plugin: Plugins = None,
) -> None:
    """Compare methods, solvers and grid sizes on equal terms."""
    with _commands() as do:
        lists = {"methods": method, "solvers": solver, "cells": cells, "starts": start}
        do.bench(scenarios or [], out, quick, lists, time_limit, plugin or [])


@app.command()
def export(
    scenario: Scenario,
    out: Annotated[str, Option("--out", metavar="FILE", help="A .nl, .lp or .mps file.")],
    method: Method = None,
    changes: Changes = None,
    plugin: Plugins = None,
) -> None:
    """Write the program to a file, for other solvers."""
    with _commands() as do:
        do.export(do.Request(scenario, changes, method, None, plugin), out)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        app(prog_name="ruinopt")
    finally:
        gc.freeze()  # or Python would search all the libraries for garbage, several times, as it exits
