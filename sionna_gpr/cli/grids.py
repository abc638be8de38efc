"""The command that estimates the channel of a received OFDM grid."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .._errors import StudyError
from .options import Force, Output, RowByRow, Spacing, vacant

if TYPE_CHECKING:
    from ..files.grids.grid_estimates import GridEstimate

_PICTURES = (".png", ".pdf", ".svg")
_LINE_SECONDS = 10.0  # between two lines of progress, where a bar cannot be redrawn
_LARGEST_SPACING_KHZ = 10_000  # any more was meant in Hz; 5G's widest is 960 kHz, WiGig's 5,156


def _name(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="NAME", help=text)


def _file_and_name(pilots: str | None) -> tuple[Path | None, str | None]:
    """Split --pilots. A word without a suffix is a variable, even if a file has that name."""
    for file, name in ((pilots or "", ""), (pilots or "").rpartition(":")[::2]):
        if Path(file).suffix and Path(file).is_file():
            return Path(file), name or None
    return None, pilots


def estimate_grid(
    source: Annotated[
        Path, typer.Argument(help="A MATLAB, NumPy or HDF5 file with the grid and its pilots.")
    ],
    out: Output,
    subcarrier_spacing_khz: Annotated[float, typer.Option(help="As in 15, 30 or 312.5.")],
    rx: Annotated[
        str | None,
        typer.Option(metavar="ROWSxCOLS", help="The receive array, if its shape is known."),
    ] = None,
    rx_spacing: Spacing = None,
    row_by_row: RowByRow = False,
    no: Annotated[
        float | None,
        typer.Option(
            "--no",
            help="The least noise variance of a resource element. Default: the file's 'no', or "
            "else it is learned.",
        ),
    ] = None,
    learn_noise: Annotated[
        bool, typer.Option("--learn-noise", help="Learn the noise even if the file has a 'no'.")
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save a .png, .pdf or .svg of the first slot."),
    ] = None,
    symbols_per_slot: Annotated[
        int | None,
        typer.Option(min=1, help="Cut a long grid into slots. Default: 14, if that divides it."),
    ] = None,
    symbol_duration_us: Annotated[
        float | None,
        typer.Option(
            help="With the cyclic prefix; it scales the Doppler. Default: 1 / subcarrier spacing."
        ),
    ] = None,
    delay_range_ns: Annotated[
        str | None,
        typer.Option(metavar="LOW:HIGH", help="Where the delays lie, if they may be far from 0."),
    ] = None,
    doppler_range_hz: Annotated[
        str | None,
        typer.Option(metavar="LOW:HIGH", help="Where the frequency offset lies, likewise."),
    ] = None,
    cdm_lengths: Annotated[
        tuple[int, int] | None,
        typer.Option(
            metavar="FREQUENCY TIME",
            help="The cover codes' lengths, if users that the pilots omit may share those codes.",
        ),
    ] = None,
    num_bits_per_symbol: Annotated[
        int | None,
        typer.Option(help="2, 4, 6 or 8, for QPSK to 256-QAM. The data then serve as pilots too."),
    ] = None,
    variable: Annotated[str | None, _name("The received grid. Default: rxGrid.")] = None,
    axes: Annotated[
        str | None, typer.Option(help="Its axes. Default: subcarrier,symbol,rx,slot.")
    ] = None,
    pilots: Annotated[
        str | None,
        _name("The pilots as a grid, or another FILE or FILE:NAME with them. Default: refGrid."),
    ] = None,
    pilot_axes: Annotated[
        str | None, typer.Option(help="Its axes. Default: the received grid's, with port for rx.")
    ] = None,
    indices: Annotated[str | None, _name("Or their indices, from 1. Default: refInd.")] = None,
    symbols: Annotated[str | None, _name("And their symbols. Default: refSym.")] = None,
    force: Force = False,
) -> None:
    """Estimate the channel of a received OFDM grid, and write h_hat and err_var.

    The file holds what MATLAB's nrChannelEstimate takes: rxGrid with refGrid, or with refInd and
    refSym. The output has the axes of rxGrid, with the ports after the antennas.
    """
    from ..files.grids.grid_estimates import estimate_grid_file
    from ..files.grids.grid_file import GridRequest
    from ..files.grids.lookup import Names
    from ..files.notation import TypedArray

    if rx is None and (rx_spacing or row_by_row):
        raise StudyError(
            "--rx-spacing and --row-by-row describe an array. Give --rx ROWSxCOLS too."
        )
    if num_bits_per_symbol not in (None, 2, 4, 6, 8):
        raise StudyError(
            f"--num-bits-per-symbol must be 2, 4, 6 or 8, as in 4 for 16-QAM, but is "
            f"{num_bits_per_symbol}. For other data, leave it out."
        )
    spacing, duration = _numerology(subcarrier_spacing_khz, symbol_duration_us)
    pilot_file, pilots = _file_and_name(pilots)
    request = GridRequest(
        subcarrier_spacing=spacing,
        symbol_duration=duration,
        rx=None if rx is None else TypedArray.of("--rx", rx, rx_spacing, row_by_row),
        no=no,
        learn_noise=learn_noise,
        names=Names(grid=variable, pilots=pilots, indices=indices, symbols=symbols),
        axes=axes,
        pilot_file=pilot_file,
        pilot_axes=pilot_axes,
        symbols_per_slot=symbols_per_slot,
        delay_range=_range("--delay-range-ns", delay_range_ns, 1e-9, 1 / spacing),
        doppler_range=_range("--doppler-range-hz", doppler_range_hz, 1, 0.5 / duration),
        cdm_lengths=cdm_lengths,
        num_bits_per_symbol=num_bits_per_symbol,
    )
    for given in (source, pilot_file):
        vacant(out, force, given)
    if plot:
        _check_picture(vacant(plot, force, source))
    with _progress() as progress:
        estimate = estimate_grid_file(source, out, request, progress)
    print(_summary(estimate), f"Wrote h_hat and err_var to {out}", sep="\n")
    if plot:
        from ..study.plots.slot_picture import save_slot_picture

        if estimate.first is None:
            raise StudyError("Every slot is all zeros, so there is no picture to save.")
        save_slot_picture(estimate.first, plot)
        print(f"Wrote {plot}")


def _numerology(spacing_khz: float, duration_us: float | None) -> tuple[float, float]:
    """The subcarrier spacing in Hz, and the duration of a symbol in seconds."""
    if not 0 < spacing_khz <= _LARGEST_SPACING_KHZ:
        raise StudyError(
            f"--subcarrier-spacing-khz must be in kHz, as in 30, above 0 and at most "
            f"{_LARGEST_SPACING_KHZ:,}, but is {spacing_khz:g}."
        )
    shortest_us = 1e3 / spacing_khz
    duration_us = shortest_us if duration_us is None else duration_us
    if not 0.99 * shortest_us <= duration_us <= 2 * shortest_us:
        raise StudyError(
            f"--symbol-duration-us must be from {shortest_us:.4g} (no cyclic prefix) to "
            f"{2 * shortest_us:.4g} at this subcarrier spacing, but is {duration_us:g}."
        )
    return 1e3 * spacing_khz, 1e-6 * duration_us


def _range(option: str, text: str | None, unit: float, limit: float) -> tuple[float, float] | None:
    """``LOW:HIGH`` in SI units, within `limit` of zero."""
    if text is None:
        return None
    try:
        low, high = (float(x) * unit for x in text.replace("\u2212", "-").split(":"))
    except ValueError:
        low = high = math.nan
    if not -limit <= low < high <= limit:
        raise StudyError(
            f"{option} must be LOW:HIGH, as in -500:3000, within {limit / unit:.0f} of zero, but "
            f"is '{text}'."
        )
    return low, high


def _check_picture(path: Path) -> None:
    from ..files.atomic import check_writable

    if path.suffix.lower() not in _PICTURES:
        raise StudyError(f"--plot must end in {', '.join(_PICTURES)}, but is '{path}'.")
    check_writable(path)


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """A function that reports progress: by a bar on a terminal, or else by a line now and then."""
    from rich.console import Console
    from rich.progress import Progress

    console, last_printed = Console(stderr=True), -math.inf
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Slots", total=None)

        def report(done: int, total: int) -> None:
            nonlocal last_printed
            bar.update(task, completed=done, total=total)
            should_print = time.monotonic() - last_printed >= _LINE_SECONDS or done == total
            if should_print and total > 1 and not console.is_terminal:
                print(f"[{done}/{total}] slots", file=sys.stderr, flush=True)
                last_printed = time.monotonic()

        yield report


def _summary(estimate: "GridEstimate") -> str:
    """What was read, and each read-out's median and range over the slots."""
    import numpy as np

    from ..files.roles import PORT, RX, SUBCARRIER

    def counted(count: int, noun: str) -> str:
        return f"{count} {noun}{'s' * (count != 1)}"

    axes, slots, found = estimate.axes, estimate.slots, estimate.variables
    sizes = {
        "subcarrier": axes.count(SUBCARRIER),
        "symbol": slots.length,
        "antenna": axes.count(RX),
        "port": axes.count(PORT),
    }
    lines = [
        f"Read '{estimate.name}': {counted(slots.count, 'slot')} of "
        + ", ".join(counted(count, noun) for noun, count in sizes.items())
    ]
    read_outs = [
        ("SNR", "dB", 10 * np.log10(np.maximum(found["snr"], 1e-30))),
        ("Mean delay", "ns", 1e9 * found["mean_delay"]),
        ("Delay spread", "ns", 1e9 * found["delay_spread"]),
        ("Doppler shift", "Hz", found["doppler_shift"]),
        ("Doppler spread", "Hz", found["doppler_spread"]),
    ]
    for label, unit, values in read_outs:
        low, median, high = np.round(np.nanquantile(values, [0, 0.5, 1]), 1) + 0.0
        span = f"  (the median; from {low:.1f} to {high:.1f})" * (slots.count > 1)
        lines.append(f"{label:15}{median:8.1f} {unit}{span}")
    return "\n".join(lines)
