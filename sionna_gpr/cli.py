"""The command line. Commands import what they need, so that help and mistakes answer at once."""

import io
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from . import __version__
from .benchmarks import PARTS, Settings, run_benchmarks

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Force = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]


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


@app.command()
def run(
    scenario: Annotated[str, typer.Argument(help="A TOML file, or a shipped scenario's name.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for results and plots.")],
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Compute on this Dask cluster.")
    ] = None,
) -> None:
    """Run a study. After an interruption, the same command finishes it."""
    from .study.runner import run_study

    try:
        results = run_study(scenario, out, scheduler=scheduler)
    except KeyboardInterrupt:
        print("\nStopped. Finished points are saved; the same command goes on.", file=sys.stderr)
        raise typer.Exit(130) from None
    from .study.report import summary_table

    print(summary_table(results), f"Wrote results.csv and the plots to {out}", sep="\n\n")


@app.command()
def plot(folder: Annotated[Path, typer.Argument(help="The folder that a run wrote.")]) -> None:
    """Draw the plots of saved results again."""
    from .study.store import load_results

    results = load_results(folder)
    from .study.plots.figures import save_figures

    if not results.attrs["complete"]:
        warnings.warn("The study is unfinished; the plots show its points so far.", stacklevel=1)
    print(*save_figures(results, folder if folder.is_dir() else folder.parent), sep="\n")


@app.command("list")
def list_scenarios() -> None:
    """List the shipped scenarios."""
    from .study.scenario.loading import load_scenario, shipped_scenarios

    for name, path in shipped_scenarios().items():
        print(f"{name:18}{load_scenario(path).title}")


@app.command()
def copy(
    name: Annotated[str, typer.Argument(help="A shipped scenario.")],
    target: Annotated[Path, typer.Argument(help="A new file, or a folder.")] = Path(),
    force: Force = False,
) -> None:
    """Copy a shipped scenario, to edit it."""
    from ._errors import nearest
    from .study.scenario.loading import shipped_scenarios
    from .study.scenario.schema import canonical

    shipped = shipped_scenarios()
    if (source := shipped.get(canonical(name).removesuffix(".toml"))) is None:
        raise ValueError(f"No shipped scenario is called '{name}'. {nearest(name, shipped)}")
    target = _vacant(target / source.name if target.is_dir() else target, force)
    target.write_bytes(source.read_bytes())
    print(f"Wrote {target}")


@app.command()
def antennas(
    tx: Annotated[str, typer.Argument(help="The transmit array, as ROWSxCOLS.")],
    num_active: Annotated[int, typer.Argument(help="How many antennas send pilots.")],
) -> None:
    """Print which antennas should send pilots, counting from 1, column by column."""
    from .files.offline import array_shape
    from .numerics.framework import start_quietly

    shape = array_shape(tx, "The array")
    start_quietly()
    from .pilots.placement import select_antennas

    active = select_antennas(shape, num_active)
    print(*active + 1, sep=",")
    print(f"From 1, for `estimate`. Scenarios count from 0: {active.tolist()}", file=sys.stderr)


@app.command()
def estimate(
    source: Annotated[Path, typer.Argument(help="Observations z: a .mat, .npy or .npz file.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .mat or .npz file to write.")],
    rx: Annotated[str, typer.Option(metavar="ROWSxCOLS", help="The receive array.")],
    tx: Annotated[str, typer.Option(metavar="ROWSxCOLS", help="The transmit array.")],
    active: Annotated[
        str | None,
        typer.Option(
            help="The antenna of each column of z, counting from 1, as in 1,4,7,10. "
            "Default: the file's 'active'."
        ),
    ] = None,
    no: Annotated[
        float | None,
        typer.Option("--no", help="Noise variance of each entry of z. Default: the file's 'no'."),
    ] = None,
    learn_noise: Annotated[
        bool, typer.Option("--learn-noise", help="Learn the noise; scattering counts as noise too.")
    ] = False,
    published: Annotated[
        bool, typer.Option("--published", help="Use the paper's settings.")
    ] = False,
    variable: Annotated[str | None, typer.Option(help="The name of z in the file.")] = None,
    axes: Annotated[str | None, typer.Option(help="The axes of z, as in rx,tx,block.")] = None,
    force: Force = False,
) -> None:
    """Estimate channels from a file of pilot observations, and write h_hat and err_var.

    Arrays have half-wavelength spacing, and their antennas are numbered column by column.
    """
    from .files.offline import Request, array_shape, estimate_file

    if out.exists() and source.exists() and out.samefile(source):
        raise ValueError("The output would replace the observations. Choose another --out.")
    arrays = array_shape(rx, "--rx"), array_shape(tx, "--tx")
    request = Request(*arrays, active, no, learn_noise, published, variable, axes)
    count = estimate_file(source, _vacant(out, force), request)
    print(f"Wrote h_hat and err_var of {count} block{'s' * (count != 1)} to {out}")


@app.command()
def benchmark(
    parts: Annotated[
        list[str] | None,
        typer.Argument(help=f"Any of: {', '.join(PARTS)}. Default: speed."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Draws other channels and links.")] = 1,
    quick: Annotated[
        bool, typer.Option("--quick", help="Only a few small rows, to see that it runs.")
    ] = False,
) -> None:
    """Measure accuracy, time and memory on this machine, beside the rivals."""
    run_benchmarks(parts or ["speed"], Settings(seed, quick))


def _vacant(path: Path, force: bool) -> Path:
    if path.exists() and not force:
        raise ValueError(f"{path} exists. Choose another name, or add --force to replace it.")
    return path


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may be beyond the terminal's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="sionna-gpr")
    except (ValueError, OSError) as error:
        sys.exit(f"Error: {error}")
