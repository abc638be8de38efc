"""Several users share a base station, which detects and precodes from their uplink pilots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import whole_number
from ..numerics import Tensor, rearrange, xp
from ..numerics.records import rebuildable
from . import metrics
from .estimation import Sounded, pilot_schedule_shape
from .model import MIMOLink
from .streams import precoded


@rebuildable
class MultiUserMeasurement(NamedTuple):
    """What `MultiUserLink.measure` finds. Spectral efficiencies are in bit/s/Hz.

    Parameters
    ----------
    nmse : [blocks, num_users], float
        The squared error over the block's power; linear.
    uplink_se, downlink_se : [blocks, num_users], float
        Each user's spectral efficiency, after the pilots of all users.
    perfect_uplink_se, perfect_downlink_se : [blocks, num_users], float
        The same with the true channels and no pilots.

    Examples
    --------
    >>> from sionna_gpr.link import MultiUserLink, SalehValenzuela
    >>> link = MultiUserLink([SalehValenzuela((2, 4), (1, 2))] * 3, "perfect")
    >>> tuple(link.measure(5, 10.0).downlink_se.shape)
    (5, 3)
    """

    nmse: Tensor
    uplink_se: Tensor
    downlink_se: Tensor
    perfect_uplink_se: Tensor
    perfect_downlink_se: Tensor


class MultiUserLink:
    """Users sound the uplink, and are then served at once, in both directions.

    Their pilots are orthogonal, so the training takes a channel use for each active antenna of
    each user. The base station detects with the LMMSE filter, and precodes with regularised zero
    forcing. On TensorFlow, ``tf.function(link.measure)`` is one graph.

    Parameters
    ----------
    channels : sequence
        Each user's uplink, of any kind that `MIMOLink` takes, all of one size. A CDL model has
        the same angles in every draw, so give each user a bearing of its own with `rx_turn_deg`.
    estimator : layer, or "perfect"
        It estimates each user's channel on its own, as in `MIMOLink`.
    num_streams : int
        Each user's streams, along the strongest right singular vectors of its estimate.
    coherence_length : int
        Channel uses of a block, the pilots of all users included.
    **options
        Further keywords of `MIMOLink`, such as `pilot_length` or `use_error_covariance`.

    Examples
    --------
    >>> from sionna_gpr.baselines import LSEstimator
    >>> from sionna_gpr.link import MultiUserLink, SalehValenzuela
    >>> users = [SalehValenzuela((2, 4), (1, 2), sector="wide") for _ in range(3)]
    >>> MultiUserLink(users, LSEstimator((2, 4), (1, 2), range(2))).overhead
    0.06
    """

    def __init__(
        self,
        channels: Sequence[Any],
        estimator: Any,
        num_streams: int = 1,
        coherence_length: int = 100,
        **options: Any,
    ) -> None:
        if not (isinstance(channels, Sequence) and channels):
            raise TypeError("`channels` must be a list that has a channel for each user.")
        options |= {"num_streams": whole_number("num_streams", num_streams)}
        options |= {"coherence_length": coherence_length}
        if not isinstance(estimator, str):
            least = len(channels) * pilot_schedule_shape(estimator)[1]
            length = options.get("pilot_length") or least
            options["pilot_length"] = whole_number("pilot_length", length, least)
        self._links = [MIMOLink(channel, estimator, **options) for channel in channels]
        self.overhead, self._num_streams = self._links[0].overhead, num_streams

        sizes = [link._channel_size() for link in self._links]
        if len(set(sizes)) > 1:
            raise ValueError(f"The channels have the sizes {sizes}. Give all the same arrays.")
        if len(channels) * num_streams > sizes[0][0]:
            raise ValueError(
                f"{len(channels)} users send {len(channels) * num_streams} streams, but the base "
                f"station has {sizes[0][0]} antennas. Use fewer users, or lower `num_streams`."
            )

    @xp.entry_point
    def measure(self, batch_size: int | Tensor, snr_db: float | Tensor) -> MultiUserMeasurement:
        """Draw new blocks, and measure each user's NMSE and spectral efficiencies.

        Parameters
        ----------
        batch_size : int
            The number of runs, as in `MIMOLink`.
        snr_db : float or tensor
            Each user's SNR in dB, in both directions: one for all blocks, for each run or for each
            block.

        Returns
        -------
        MultiUserMeasurement
            Each field is ``[blocks, num_users]``.
        """
        users = [link._sound(link._draw(batch_size), snr_db) for link in self._links]
        return measure_users(users, num_streams=self._num_streams, overhead=self.overhead)


@xp.entry_point
def measure_users(
    users: Sequence[Sounded], *, num_streams: int, overhead: float
) -> MultiUserMeasurement:
    """Score the estimates of `users` who are served at once."""

    def uplink_and_downlink(users: Sequence[Sounded], overhead: float) -> list[Tensor]:
        streams = [precoded(user, num_streams)[0] for user in users]
        errors: list[Any] = [user.estimate.rx_covariance for user in streams]
        sinrs = metrics.dual_sinrs(
            h=xp.concat([user.h for user in streams], -1),
            h_hat=xp.concat([user.estimate.h_hat for user in streams], -1),
            snr=len(users) * users[0].snr,
            error_covariance=None if errors[0] is None else sum(errors),
        )
        by_user = rearrange(
            list(sinrs), "run block (user stream) -> (run block) user stream", stream=num_streams
        )
        return [(1 - overhead) * xp.sum(xp.log1p(x), axis=-1) / np.log(2) for x in by_user]

    nmse = xp.stack([metrics.nmse(user.h, user.estimate.h_hat) for user in users], -1)
    return MultiUserMeasurement(
        rearrange(nmse, "run block user -> (run block) user"),
        *uplink_and_downlink(users, overhead),
        *uplink_and_downlink([Sounded.perfectly(user.h, user.snr) for user in users], 0.0),
    )
