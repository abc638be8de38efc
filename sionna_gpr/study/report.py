"""Tables for a terminal."""

from __future__ import annotations

import pandas as pd

from .results import swept_columns

# Each column of the results that is shown, with its heading and its format.
_COLUMNS = {
    "channel": ("channel", "{}"),
    "label": ("estimator", "{}"),
    "placement": ("placement", "{}"),
    "num_active": ("pilots", "{:d}"),
    "pilot_share": ("comb", "{:g}"),
    "start": ("start", "{:d}"),
    "likelihood_gap": ("gap nats", "{:.2f}"),
    "snr_db": ("SNR dB", "{:g}"),
    "nmse_db": ("NMSE dB", "{:.2f}"),
    "nmse_gain_db": ("gain dB", "{:.2f}"),
    "bler": ("BLER", "{:.3f}"),
    "se": ("SE", "{:.2f}"),
    "se_gain": ("SE gain", "{:.2f}"),
    "downlink_se": ("downlink SE", "{:.2f}"),
    "bits_per_joule": ("bit/J", "{:.3g}"),
    "relative_se": ("rel. SE", "{:.1%}"),
    "error_ratio": ("err/var", "{:.2f}"),
    "ms_per_block": ("ms", "{:.1f}"),
}
_WITH_INTERVAL = "nmse_db", "nmse_gain_db", "se", "se_gain", "downlink_se"


def summary_table(results: pd.DataFrame) -> str:
    """The swept and the main columns of `results`, as aligned text."""
    shown = []
    for key in swept_columns(results):
        heading = "m/s" if key == "speed_m_per_s" else key
        shown.append((key, heading, "{:g}" if results[key].dtype == float else "{}"))
    for name, (heading, form) in _COLUMNS.items():
        if name in results and (name != "channel" or results[name].nunique() > 1):
            shown.append((name, heading, form))
            if name in _WITH_INTERVAL and f"{name}_ci" in results:
                shown.append((f"{name}_ci", "+-", form))
    cells = [
        ["-" if pd.isna(value) else form.format(value) for value in results[name]]
        for name, _, form in shown
    ]
    table = pd.DataFrame(cells, index=[heading for _, heading, _ in shown]).T
    return str(table.to_string(index=False))
