# The public names. `lazy_loader` reads this file, and so do type checkers.
from .from_files import StudyError, load_matrices
from .plots.curves import plot_curves
from .plots.landscape import plot_convergence, plot_landscape
from .plots.views import plot_antennas, plot_channel, plot_delay_profile, plot_spectrum
from .results import load_blocks, load_results
from .runner import run_study
from .scenario.loading import load_scenario
from .scenario.schema import Scenario

__all__ = [
    "Scenario",
    "StudyError",
    "load_blocks",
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
