"""The command line. Solvers are imported only by the commands that need them."""

import logging
import sys
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer

from coordination.bundled import bundled_titles, copy_case
from coordination.output_folder import check_replaceable
from decomposition.errors import InputError, SolverError

EXIT_STATUS = {"optimal": 0, "infeasible": 3, "stopped": 4}
SOLVER_FAILED, BAD_INPUT = 1, 2

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

CaseArgument = Annotated[
    str,
    typer.Argument(
        metavar="CASE",
        help="A bundled name, a .toml file, a network (.m, .json, .xlsx), an .mps with its .aux, "
        "or a .cor with its .tim and .sto.",
    ),
]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in horizon.window=1.")
]


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"gridcoord {version('gridcoord')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Solve power-system coordination problems by decomposition, with proven bounds and AC checks."""


@app.command()
def cases() -> None:
    """List the bundled cases."""
    titles = bundled_titles()
    for name, title in titles.items():
        typer.echo(f"{name:<{max(map(len, titles))}}  {title}")


@app.command()
def init(name: str, folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Copy a bundled case out to edit."""
    with _clear_errors():
        typer.echo(copy_case(name, folder))


@app.command()
def check(case: CaseArgument, set_: SetOption = None) -> None:
    """Validate a case without solving it."""
    from coordination.case import load_case

    with _clear_errors():
        typer.echo(f"{case} is valid: {load_case(case, _overrides(set_)).describe()}")


@app.command()
def run(
    case: CaseArgument,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Output folder.", show_default="results/NAME")] = None,
    set_: SetOption = None,
    workers: Annotated[str, typer.Option(metavar="auto|N", help="Ray workers; 0 solves in-process.")] = "auto",
    address: Annotated[str | None, typer.Option(metavar="ADDR", help="Join this running Ray cluster.")] = None,
    time_limit: Annotated[float | None, typer.Option(metavar="S", help="Stop, and keep the best so far.")] = None,
    export: Annotated[bool, typer.Option("--export", help="Also write the undecomposed problem as MPS.")] = False,
) -> None:
    """Solve a case, check the answer, and write tables and a report.

    Exit status: 0 solved, 2 bad input, 3 infeasible, 4 stopped early with the best result saved.
    """
    from coordination import runner
    from coordination.case import load_case

    with _clear_errors():
        if workers != "auto" and not (workers.isascii() and workers.isdigit()):
            raise InputError(f'--workers: "{workers}" is neither "auto" nor a whole number from 0.')
        loaded = load_case(case, _overrides(set_))
        out = out or Path("results") / loaded.name
        check_replaceable(out)
        with _progress_on_stderr():
            result = runner.run(
                loaded, workers="auto" if workers == "auto" else int(workers), address=address, time_limit=time_limit
            )
        report = result.save(out, export=export)
    typer.echo(f"{result.status}: {result.answer}\nReport: {report.resolve()}")
    raise typer.Exit(EXIT_STATUS[result.status])


def _overrides(settings: list[str] | None) -> dict[str, Any]:
    """Values are TOML; one that is not is taken as text, so that words need no quotes."""
    overrides = {}
    for setting in settings or []:
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not key or not equals:
            raise InputError(f'--set: "{setting}" is not of the form KEY=VALUE.')
        try:
            overrides[key] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = value
    return overrides


@contextmanager
def _clear_errors() -> Iterator[None]:
    try:
        yield
    except (InputError, SolverError) as error:
        typer.echo(str(error), err=True)
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else SOLVER_FAILED) from None


@contextmanager
def _progress_on_stderr() -> Iterator[None]:
    logger, handler = logging.getLogger("gridcoord"), logging.StreamHandler(sys.stderr)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def main() -> None:
    app(prog_name="gridcoord")
