"""The commands that run studies and benchmarks."""

import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from ..benchmarks import PARTS, Settings, run_benchmarks
from .options import Force, vacant


def run(
    scenario: Annotated[str, typer.Argument(help="A TOML file, or a shipped scenario's name.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for results and plots.")],
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Compute on this Dask cluster.")
    ] = None,
) -> None:
    """Run a study. After an interruption, the same command finishes it."""
    from ..study.runner import run_study

    try:
        results = run_study(scenario, out, scheduler=scheduler)
    except KeyboardInterrupt:
        print("\nStopped. Finished points are saved; the same command goes on.", file=sys.stderr)
        raise typer.Exit(130) from None
    from ..study.report import summary_table

    print(summary_table(results), f"Wrote results.csv and the plots to {out}", sep="\n\n")


def plot(
    folder: Annotated[Path, typer.Argument(help="The folder that a run wrote.")],
    x: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The horizontal axis, such as a swept key.")
    ] = None,
    y: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The vertical axis. Default: NMSE and SE.")
    ] = None,
    width: Annotated[
        float | None,
        typer.Option(min=2, max=20, metavar="INCHES", help="Default: 3.5, or 7.16 for panels."),
    ] = None,
) -> None:
    """Draw the plots of saved results again, or one column against another."""
    from ..study.results import load_results

    results = load_results(folder)
    from ..study.plots.figures import save_figures
    from ..study.scenario.schema import canonical

    if not results.attrs["complete"]:
        warnings.warn("The study is unfinished; the plots show its points so far.", stacklevel=1)
    folder = folder if folder.is_dir() else folder.parent
    print(*save_figures(results, folder, x=canonical(x), y=canonical(y), width=width), sep="\n")


def list_scenarios() -> None:
    """List the shipped scenarios."""
    from ..study.scenario.loading import load_scenario, shipped_scenarios

    for name, path in shipped_scenarios().items():
        print(f"{name:18}{load_scenario(path).title}")


def copy(
    name: Annotated[str, typer.Argument(help="A shipped scenario.")],
    target: Annotated[Path, typer.Argument(help="A new file, or a folder.")] = Path(),
    force: Force = False,
) -> None:
    """Copy a shipped scenario, to edit it."""
    from .._errors import nearest
    from ..files.atomic import replacing
    from ..study.scenario.loading import shipped_scenarios
    from ..study.scenario.schema import canonical

    shipped = shipped_scenarios()
    if (source := shipped.get(canonical(name).removesuffix(".toml"))) is None:
        raise ValueError(f"No shipped scenario is called '{name}'. {nearest(name, shipped)}")
    target = vacant(target / source.name if target.is_dir() else target, force)
    with replacing(target) as scratch:
        scratch.write_bytes(source.read_bytes())
    print(f"Wrote {target}")


def benchmark(
    parts: Annotated[
        list[str] | None,
        typer.Argument(help=f"Any of: {', '.join(PARTS)}. Default: speed."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Draws other channels and links.")] = 1,
    quick: Annotated[
        bool, typer.Option("--quick", help="Only a few small rows, to see that it runs.")
    ] = False,
    recording: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="802.11n samples for the part 'packets'; repeatable."),
    ] = None,
) -> None:
    """Measure accuracy, time and memory on this machine, beside the baselines."""
    run_benchmarks(parts or ["speed"], Settings(seed, quick, tuple(recording or ())))
