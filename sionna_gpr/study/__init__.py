"""Link studies: scenarios, the runner, saved results, channel files and plots."""

from typing import TYPE_CHECKING

from .._loading import lazy_names

if TYPE_CHECKING:
    from .._errors import StudyError
    from ..files.matrices import load_matrices
    from .plots.curves import plot_curves
    from .plots.landscape import plot_convergence, plot_landscape
    from .plots.views import plot_antennas, plot_channel, plot_delay_profile, plot_spectrum
    from .runner import run_study
    from .scenario.loading import load_scenario
    from .scenario.schema import Scenario
    from .store import load_results

__all__ = [
    "Scenario",
    "StudyError",
    "load_matrices",
    "load_results",
    "load_scenario",
    "plot_antennas",
    "plot_channel",
    "plot_convergence",
    "plot_curves",
    "plot_delay_profile",
    "plot_landscape",
    "plot_spectrum",
    "run_study",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        ".._errors": ["StudyError"],
        "..files.matrices": ["load_matrices"],
        ".plots.curves": ["plot_curves"],
        ".plots.landscape": ["plot_convergence", "plot_landscape"],
        ".plots.views": ["plot_antennas", "plot_channel", "plot_delay_profile", "plot_spectrum"],
        ".runner": ["run_study"],
        ".scenario.schema": ["Scenario"],
        ".scenario.loading": ["load_scenario"],
        ".store": ["load_results"],
    },
)
