"""The command line. Commands import what they need, so that help and mistakes answer at once."""

import io
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from . import __version__
from ._limits import MAX_POOL_BLOCKS
from .benchmarks import PARTS, Settings, run_benchmarks

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Force = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]
RowByRow = Annotated[
    bool,
    typer.Option("--row-by-row", help="Antennas are numbered along each row, not each column."),
]
Spacing = Annotated[
    str | None,
    typer.Option(metavar="VxH", help="In wavelengths, as in 0.6 or 0.8x0.5. Default: 0.5."),
]
_POOL_BLOCKS = 64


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
    from .files.atomic import replacing
    from .study.scenario.loading import shipped_scenarios
    from .study.scenario.schema import canonical

    shipped = shipped_scenarios()
    if (source := shipped.get(canonical(name).removesuffix(".toml"))) is None:
        raise ValueError(f"No shipped scenario is called '{name}'. {nearest(name, shipped)}")
    target = _vacant(target / source.name if target.is_dir() else target, force)
    with replacing(target) as scratch:
        scratch.write_bytes(source.read_bytes())
    print(f"Wrote {target}")


@app.command()
def antennas(
    tx: Annotated[str, typer.Argument(help="The transmit array, as ROWSxCOLS.")],
    num_active: Annotated[int, typer.Argument(help="How many antennas send pilots.")],
    tx_spacing: Spacing = None,
    row_by_row: RowByRow = False,
) -> None:
    """Print which antennas should send pilots, counting from 1, by default column by column."""
    from .files.notation import TypedArray
    from .numerics.framework import start_quietly

    array = TypedArray.of("The array", tx, tx_spacing, row_by_row)
    start_quietly()
    from .pilots.placement import select_antennas

    active = select_antennas(array.for_layers, num_active)
    print(*active + 1, sep=",")
    print(f"From 1, for `estimate`. Scenarios count from 0: {active.tolist()}", file=sys.stderr)


@app.command()
def estimate(
    source: Annotated[Path, typer.Argument(help="Observations z: a MATLAB, NumPy or HDF5 file.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .mat or .npz file to write.")],
    rx: Annotated[
        str,
        typer.Option(
            metavar="ROWSxCOLS", help="The receive array; only a number if its shape is unknown."
        ),
    ],
    tx: Annotated[str, typer.Option(metavar="ROWSxCOLS", help="The transmit array, likewise.")],
    rx_spacing: Spacing = None,
    tx_spacing: Spacing = None,
    row_by_row: RowByRow = False,
    active: Annotated[
        str | None,
        typer.Option(
            help="The antenna of each column of z, counting from 1, as in 1,4,7,10 or 1:2:16. "
            "Default: the file's 'active', or else all."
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
    pool: Annotated[
        bool, typer.Option("--pool", help="Learn one kernel from consecutive blocks of one link.")
    ] = False,
    pool_blocks: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_POOL_BLOCKS, help=f"Pool this many, not {_POOL_BLOCKS}."),
    ] = None,
    variable: Annotated[
        str | None, typer.Option(help="The name of z in the file, as in H or run{2}.H.")
    ] = None,
    axes: Annotated[str | None, typer.Option(help="The axes of z, as in rx,tx,block.")] = None,
    codebook: Annotated[
        str | None,
        typer.Option(
            help="The file's matrix with a row for each beam. --active then counts beams."
        ),
    ] = None,
    combiner: Annotated[
        str | None, typer.Option(help="The file's matrix with a row for each receive chain.")
    ] = None,
    force: Force = False,
) -> None:
    """Estimate channels from a file of pilot observations, and write h_hat and err_var.

    Every axis but the antennas' counts blocks, and the output has the same axes as z.
    """
    from .files.antenna_axes import AntennaAxes
    from .files.notation import TypedArray
    from .files.observations import Request
    from .files.offline import estimate_file

    if out.exists() and source.exists() and out.samefile(source):
        raise ValueError("The output would replace the observations. Choose another --out.")
    request = Request(
        rx=TypedArray.of("--rx", rx, rx_spacing, row_by_row),
        tx=TypedArray.of("--tx", tx, tx_spacing, row_by_row),
        active=active,
        no=no,
        learn_noise=learn_noise,
        published=published,
        pool_blocks=pool_blocks or (_POOL_BLOCKS if pool else None),
        variable=variable,
        axes=axes,
        codebook=codebook,
        combiner=combiner,
    )
    read = estimate_file(source, _vacant(out, force), request)
    print(
        f"Read '{read.name}' as '{axes if AntennaAxes.of(axes) else read.reading}'", file=sys.stderr
    )
    count = len(read.blocks)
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
