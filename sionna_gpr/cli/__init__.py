"""The command line. Commands import what they need, so that help and mistakes answer at once."""

import io
import sys
import warnings
from typing import Annotated

import typer

from .. import __version__
from . import blocks, grids, studies

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"sionna-gpr {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """MIMO channel estimation from few pilots, by Gaussian-process regression."""


app.command("run")(studies.run)
app.command("plot")(studies.plot)
app.command("list")(studies.list_scenarios)
app.command("copy")(studies.copy)
app.command("antennas")(blocks.antennas)
app.command("estimate")(blocks.estimate)
app.command("estimate-grid")(grids.estimate_grid)
app.command("benchmark")(studies.benchmark)


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may be beyond the terminal's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="sionna-gpr")
    except (ValueError, OSError) as error:
        sys.exit(f"Error: {error}")
