"""Check that the parts of a scenario fit together."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Iterator

from ..._errors import nearest
from ..._limits import MAX_DENSE_COEFFICIENTS, MAX_DENSE_OBSERVATIONS
from .catalog import USERS_OWN, Method, offered
from .schema import CHANNELS, NEWER_CHANNELS, Channel, Estimator, Scenario, canonical
from .sweeps import MAX_POINTS, num_variants, swept, too_many, variants

_FOR_LINKS = "num_beams", "num_streams", "num_users", "power"
_NOT_FOR_KIND = {
    "link": ("ofdm", "prediction"),
    "ofdm": ("training", "prediction", *_FOR_LINKS),
    "landscape": ("ofdm", "num_blocks", "prediction", "reference", *_FOR_LINKS),
    "prediction": ("ofdm", "training", *_FOR_LINKS),
}


def problems(
    scenario: Scenario, user_channels: Collection[str] = (), user_estimators: Collection[str] = ()
) -> Iterator[str]:
    """Everything that is wrong, each as "where: what and how to mend it"."""
    curves = sum(
        num_variants(e) * len(e.budgets(1)) * len(e.pilot_shares) for e in scenario.estimators
    )
    channels = sum(map(num_variants, scenario.channels))
    points = num_variants(scenario) * max(channels, 1) * max(curves, 1) * len(scenario.snr_db)
    if points > MAX_POINTS:
        yield too_many(points)
        return
    if scenario.kind == "landscape" and points > 1:
        yield "a landscape shows one block: give one channel, estimator, budget and SNR."
    if scenario.mathtext:
        yield from _mathtext_problems(scenario)
    of_channels = {key for channel in scenario.channels for key in swept(channel)}
    for key in of_channels & {key for e in scenario.estimators for key in swept(e)}:
        yield f"{key}: one column cannot show a channel's sweep and an estimator's. Keep one list."
    found = (_problems(study, user_channels, user_estimators) for study in variants(scenario))
    yield from dict.fromkeys(itertools.chain.from_iterable(found))


def _problems(
    scenario: Scenario, user_channels: Collection[str], user_estimators: Collection[str]
) -> Iterator[str]:
    """The same, where only channels and estimators still have sweeps."""
    kind, figures = scenario.kind, scenario.possible_figures
    for key in scenario.model_fields_set.intersection(_NOT_FOR_KIND[kind]):
        yield f"{key}: does not apply to a study of kind '{kind}'. Remove it, or change 'kind'."
    for plot in set(scenario.figures) - set(figures):
        yield f"plots: '{plot}' is not for kind '{kind}'. {nearest(plot, figures)}"
    if any(plot.startswith("speed") for plot in scenario.figures) and not scenario.varies_speed:
        yield "plots: no speed varies. Give a channel a list as its 'speed_m_per_s'."
    if "efficiency" in scenario.figures and not scenario.power:
        yield "plots: 'efficiency' needs a power model. Add a table [power]."
    labels, reference = {e.title for e in scenario.estimators}, scenario.reference
    if reference and [*map(canonical, labels)].count(canonical(reference)) != 1:
        advice = nearest(reference, sorted(labels))
        yield f"reference: '{reference}' must match one estimator's label, in any case. {advice}"
    meant = [e for e in scenario.estimators if canonical(e.title) == canonical(reference)]
    settings = {e.model_dump_json(exclude={"num_active", "pilot_share"}) for e in meant}
    if len(settings) > 1 or any(map(swept, meant)):
        yield f"reference: '{reference}' has several settings. Give one its own table and label."
    yield from _stream_problems(scenario)

    models = [
        *user_channels,
        *(m for m in CHANNELS | NEWER_CHANNELS if kind in ("link", "landscape") or m != "file"),
    ]
    for k, channel in enumerate(scenario.channels, 1):
        if channel.model not in models:
            advice = nearest(channel.model, models)
            yield f"channels #{k}: unknown model '{channel.model}'. {advice}"
        elif problem := _motion_problem(scenario, channel):
            yield f"channels #{k}: {problem}"
        elif channel.model in NEWER_CHANNELS.keys() - user_channels:
            allowed = {"model", "label", *NEWER_CHANNELS[channel.model]}
            for key in sorted(channel.model_fields_set - allowed):
                yield f"channels #{k}: '{key}' does not apply to '{channel.model}'. Remove it."
    names = offered(kind) | dict.fromkeys(user_estimators, USERS_OWN)
    for k, estimator in enumerate(scenario.estimators, 1):
        if estimator.name not in names:
            advice = nearest(estimator.name, names)
            yield f"estimators #{k}: unknown name '{estimator.name}'. {advice}"
        else:
            for variant in variants(estimator):
                found = _estimator_problems(scenario, variant, names[estimator.name])
                yield from (f"estimators #{k} ({estimator.name}): {problem}" for problem in found)

    size = scenario.tx_array.num_ant
    curves = [
        (e.title, e.effective_placement, n, share)
        for e in scenario.estimators
        for n in e.budgets(size)
        for share in e.pilot_shares
    ]
    listed: dict[str, list] = {
        "snr_db": scenario.snr_db,
        "channels": [c.title for c in scenario.channels],
        "estimators": curves,
    }
    for key, items in listed.items():
        if not items:
            yield f"{key}: none is given. Add a [[{key}]] table."
        for item in (item for item, count in Counter(items).items() if count > 1):
            hint = "Remove one" if key == "snr_db" else "Remove one, or give it a 'label'"
            yield f"{key}: {item!r} appears twice. {hint}."
    if kind == "ofdm":
        yield from (f"ofdm: {problem}" for problem in _grid_problems(scenario))


def _stream_problems(scenario: Scenario) -> Iterator[str]:
    num_rx, num_tx = scenario.rx_array.num_ant, scenario.tx_array.num_ant
    streams, users = scenario.num_streams, scenario.num_users
    for key, count in (("num_beams", scenario.num_beams), ("num_streams", streams)):
        if isinstance(count, int) and count > (most := min(num_rx, num_tx)):
            yield f"{key}: {count} is more than the smaller array has antennas. Lower it to {most}."
    if users and streams == "best":
        yield "num_streams: 'best' is for a single user. With 'num_users', give a number."
    elif users and (total := users * int(streams or 1)) > num_rx:
        yield (
            f"num_users: {users} users send {total} streams, but rx_array, their base station, has "
            f"{num_rx} antennas. Use fewer users or streams."
        )


def _motion_problem(scenario: Scenario, channel: Channel) -> str | None:
    period = scenario.training.block_period_ms
    moves = any(variant.speed_m_per_s for variant in variants(channel))
    if scenario.kind in ("link", "landscape") and moves and not period:
        return (
            "'speed_m_per_s' has no effect on independent narrowband blocks. Set "
            "training.block_period_ms, so that they follow each other in time."
        )
    if period and channel.model == "file":
        return "a file's blocks come as they are stored. Remove training.block_period_ms."
    given = channel.direction if "direction" in channel.model_fields_set else None
    if (scenario.kind == "prediction" and given) or (scenario.num_users and given == "downlink"):
        return "users sound the uplink, and are served on the downlink. Remove 'direction'."
    return None


def _pilot_keys(kind: str, estimator: Estimator, method: Method) -> tuple[str, ...]:
    """The keys about its pilots and their use that an estimator takes in this `kind` of study."""
    if kind == "prediction":
        return () if estimator.name in ("prony", "perfect") else ("num_active",)
    # A built-in method without a layer, such as Sionna's own, cannot work from a subset.
    takes_subset = kind == "landscape" or kind in method.layers or kind not in method.keys
    keys: tuple[str, ...] = ("num_active", "placement", "antennas") if takes_subset else ()
    if kind == "ofdm":
        keys += ("pilot_share",)
    if kind == "link" and takes_subset:
        keys += ("use_error_covariance", "codebook", "num_chains")
    return keys


def _estimator_problems(scenario: Scenario, estimator: Estimator, method: Method) -> Iterator[str]:
    given, layer_keys = estimator.model_fields_set, method.keys.get(scenario.kind, ())
    num_rx, num_tx = scenario.rx_array.num_ant, scenario.tx_array.num_ant
    allowed = ["label", *_pilot_keys(scenario.kind, estimator, method), *layer_keys]
    for key in sorted(given - {"name", *allowed}):
        yield f"'{key}' does not apply to it. It takes: {', '.join(allowed)}."
    if antennas := estimator.antennas:
        if given & {"num_active", "placement"}:
            yield "'antennas' replaces 'num_active' and 'placement'. Give one or the other."
        if max(antennas) >= num_tx or len(set(antennas)) < len(antennas):
            yield f"'antennas' must be distinct and from 0 to {num_tx - 1}, but are {antennas}."
    if estimator.codebook and estimator.antennas:
        yield "'antennas' names antennas, and 'codebook' sounds beams. Give one or the other."
    if (estimator.num_chains or 0) > num_rx:
        yield f"'num_chains' is {estimator.num_chains}, but rx_array has only {num_rx} antennas."
    if method.learns_from == "past" and estimator.effective_placement != "hopping":
        yield "it chooses its own antennas. Remove 'placement' and 'antennas'."
    if scenario.kind != "link" and estimator.placement in ("hopping", "covering"):
        yield "hopping needs a study of kind 'link'."
    if estimator.name == "prony" and method is not USERS_OWN:
        if scenario.prediction.periods_ahead.denominator > 1:
            yield "it predicts only whole periods. Change prediction.horizon_ms, or remove it."
        if scenario.prediction.num_soundings < 2:
            yield "it needs two soundings or more. Raise prediction.num_soundings."

    most, training = max(estimator.budgets(num_tx)), scenario.training
    sounding = most * (scenario.num_users or 1)
    length = training.pilot_length_symbols or sounding
    if most > num_tx:
        yield f"'num_active' is {most}, but tx_array has only {num_tx} antennas."
    elif length < sounding:
        yield f"{sounding} antennas need as many pilot symbols; pilot_length_symbols is {length}."
    elif scenario.kind in ("link", "landscape") and length >= training.coherence_length_symbols:
        yield f"its pilots, {length} long, fill the block. Raise training.coherence_length_symbols."
    pools_blocks = method.learns_from in ("pool", "past")
    needs_full_covariance = pools_blocks or method.learns_from == "other draws"
    if needs_full_covariance and num_rx * num_tx > MAX_DENSE_COEFFICIENTS:
        yield f"it is limited to {MAX_DENSE_COEFFICIENTS} channel coefficients. Use 'gpr'."
    if pools_blocks and num_rx * most > MAX_DENSE_OBSERVATIONS:
        yield f"it is limited to {MAX_DENSE_OBSERVATIONS} observations a block. Use 'gpr'."
    if scenario.kind == "landscape":
        dual = {scenario.rx_array.polarization, scenario.tx_array.polarization} & {"vh", "cross"}
        if dual or num_rx * num_tx > 512:
            yield "a landscape needs single polarisation and at most 512 channel coefficients."
        if not (scenario.rx_array.known_geometry and scenario.tx_array.known_geometry):
            yield "a landscape is one of directions, so it needs arrays of known geometry."


def _mathtext_problems(scenario: Scenario) -> Iterator[str]:
    from ..plots.style import mathtext_fault

    labels = [c.title for c in scenario.channels] + [e.title for e in scenario.estimators]
    for text in (scenario.title, *labels):
        if fault := mathtext_fault(text):
            yield f"mathtext: {fault}"


def _grid_problems(scenario: Scenario) -> Iterator[str]:
    grid, streams = scenario.ofdm, scenario.tx_array.num_ant
    used = grid.fft_size - sum(grid.guard_subcarriers) - grid.dc_null
    if used < streams:
        yield f"{used} subcarriers are left between the guards, too few for {streams} streams."
    if grid.dc_null and max(grid.guard_subcarriers) >= grid.fft_size // 2:
        yield "a guard band covers the DC subcarrier. Narrow it, or set dc_null = false."
    symbols = grid.pilot_symbols
    if max(symbols) >= grid.num_symbols or len(set(symbols)) < len(symbols):
        yield f"'pilot_symbols' must be distinct and from 0 to {grid.num_symbols - 1}."
    if len(symbols) >= grid.num_symbols:
        yield "every symbol holds pilots. Leave some for data."
    if grid.cyclic_prefix_samples > grid.fft_size:
        yield "'cyclic_prefix_samples' is more than 'fft_size'."
    shares = [share for estimator in scenario.estimators for share in estimator.pilot_shares]
    if streams <= used < round(streams / min(shares, default=1)):
        yield (
            f"a 'pilot_share' of {min(shares):g} leaves an antenna less than one pilot in {used} "
            "subcarriers. Raise it, or 'fft_size'."
        )
