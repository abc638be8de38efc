"""What all estimator layers share: precision, input and saving."""

from __future__ import annotations

import copy
import math
import warnings
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
from sionna.phy import config

from .._checks import one_of
from ..arrays import ArrayLike, Geometry
from ..numerics import Tensor, phy, rearrange, xp
from ..numerics.shapes import check_observations, per_block
from ..pilots.front_end import FrontEnd, beam_indices
from .dead_antennas import restored
from .inputs import Blocks
from .screening import imputed, is_wild, unexplained_noise

_FEWEST_TO_LEARN_NOISE = 64  # observations; nominal, since a dozen paths fit fewer exactly
_PROOF = 10  # the stated noise explains this many times its variance, which is rare by chance
EXTENDED_FORMAT = 3  # for an array that is a number of antennas, or a grid with empty elements
BEAM_FORMAT = 5  # for a codebook or a combiner
KERNEL_FORMAT = 6  # for a user's kernel
_KERNELS = {"rx_kernel", "tx_kernel"}


class EstimatorLayer(phy.Layer):
    """A layer with Sionna's `precision`, which saves the arguments that built it."""

    _format_version = 1  # of what it saves; it reads all earlier ones too
    # Later formats, which it saves only if its arguments need them.
    _further_formats: ClassVar[tuple[int, ...]] = (EXTENDED_FORMAT,)
    # The arguments that format 1 lacks, with the values that it implies. A layer that has just
    # those values is still saved in format 1.
    _as_in_format_1: ClassVar[dict[str, Any]] = {}

    def __init__(self, *, precision: str | None = None, **kwargs: Any) -> None:
        precision = config.precision if precision is None else precision
        one_of("precision", precision, "single", "double")
        if "dtype" in kwargs:
            raise ValueError("Choose the type with `precision`, 'single' or 'double', not `dtype`.")
        super().__init__(precision, **kwargs)
        self._memory = SimpleNamespace(arguments={})  # out of sight of Keras's tracking

    def _remember(self, **arguments: Any) -> None:
        """Set the arguments that rebuild this layer."""
        self._memory.arguments = arguments

    def get_config(self) -> dict[str, Any]:
        # Some arguments need a later format. Without them, earlier releases can read the layer.
        arguments = {name: _plain(value) for name, value in self._memory.arguments.items()}
        version, implied = self._format_version, self._as_in_format_1
        if arguments.keys() & _KERNELS:
            version = KERNEL_FORMAT
        elif arguments.keys() & {"codebook", "combiner"}:
            version = BEAM_FORMAT
        elif any(isinstance(arguments[name], int) for name in ("rx_array", "tx_array")):
            version = EXTENDED_FORMAT
        elif implied and all(arguments[name] == value for name, value in implied.items()):
            arguments, version = {k: x for k, x in arguments.items() if k not in implied}, 1
        common = {"format_version": version, "name": self.name, "precision": self.precision}
        return common | arguments

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        arguments = {name: _from_plain(value) for name, value in config.items()}
        version = arguments.pop("format_version", None)
        known = [*range(1, cls._format_version + 1), *cls._further_formats]
        if version not in known:
            raise ValueError(
                f"This {cls.__name__} was saved in format {version}, and this release reads "
                f"formats {known}. Upgrade sionna-gpr."
            )
        arguments |= {name: phy.revived(arguments[name]) for name in arguments.keys() & _KERNELS}
        implied = cls._as_in_format_1 if version == 1 else {}
        return cls(**(implied | arguments))


def _plain(value: Any) -> Any:
    if isinstance(value, Geometry):
        return value.saved()
    if isinstance(value, np.ndarray) and np.iscomplexobj(value):
        return {"real": value.real.tolist(), "imag": value.imag.tolist()}
    if isinstance(value, np.ndarray | np.generic | tuple):
        return np.asarray(value).tolist()
    return value


def _from_plain(value: Any) -> Any:
    if isinstance(value, dict) and value.keys() == {"real", "imag"}:
        return np.array(value["real"]) + 1j * np.array(value["imag"])
    return value


def _mostly(flags: np.ndarray) -> bool:
    return bool(2 * flags.sum() > len(flags))


def _warn_about_noise(cause: str) -> None:
    warnings.warn(
        f"`no` is None, but {cause} tell noise from scattering. Scattering is then discarded as "
        "noise, and the estimate can be far worse than LS. Pass `no`, or pool more blocks of the "
        "link in `PooledGPRChannelEstimator`.",
        stacklevel=2,
    )


class ArrayLayer(EstimatorLayer):
    """A layer for pilots between two arrays, which may go through a codebook and a combiner."""

    _further_formats: ClassVar[tuple[int, ...]] = (EXTENDED_FORMAT, BEAM_FORMAT)

    def __init__(
        self,
        rx_array: ArrayLike,
        tx_array: ArrayLike,
        *,
        codebook: Any = None,
        combiner: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._rx, self._tx = Geometry.of(rx_array, "rx_array"), Geometry.of(tx_array, "tx_array")
        self._front = FrontEnd.of(codebook, combiner, self._rx.num_ant, self._tx.num_ant)
        chains = self._front.combiner
        self._num_chains = self._rx.num_ant if chains is None else len(chains)

    @property
    def codebook(self) -> np.ndarray | None:
        """``[num_beams, num_tx_ant]``, if `active` numbers beams."""
        return copy.copy(self._front.codebook)

    @property
    def combiner(self) -> np.ndarray | None:
        """``[num_chains, num_rx_ant]``, if `z` is that of a hybrid receiver."""
        return copy.copy(self._front.combiner)

    @property
    def _rx_axis(self) -> dict[str, int]:
        return {"num_rx_ant" if self._front.combiner is None else "num_chains": self._num_chains}

    def _indices(self, active: Any, name: str = "active", rank: int = 1) -> np.ndarray:
        return beam_indices(active, self._front.codebook, self._tx.num_ant, name, rank)

    def _remember(self, **arguments: Any) -> None:
        given = {"codebook": self._front.codebook, "combiner": self._front.combiner}
        front_end = {name: x for name, x in given.items() if x is not None}
        super()._remember(rx_array=self._rx, tx_array=self._tx, **arguments, **front_end)

    def _standard(self, z: Tensor, no: Tensor | None, num_active: int) -> Blocks:
        """The blocks in `FrontEnd`'s standard form, with white noise and unit mean beam power."""
        blocks = Blocks.of(z, no, [*self._rx_axis.values(), num_active])
        z, no, front = blocks.z, blocks.no, self._front
        if front.combiner is not None:
            z = xp.matmul(xp.asarray(front.whitening, z.dtype), z)
        if front.codebook is not None:
            z, no = z * front.beam_power**-0.5, None if no is None else no / front.beam_power
        return replace(blocks, z=z, no=no)

    def _screened(self, z: Tensor, no: Tensor | None, active: Tensor) -> tuple[Tensor, Any]:
        """Standard blocks without wild samples or lost pilots, and with any noise that they prove.

        `active` is ``[B or 1, num_active]``. Only the antennas of a known array are alike enough
        to tell a wild sample: a beam, or one of several scattered antennas, may well stand out.
        """
        beams = self._front.beams
        rx = self._rx.known and beams.combiner is None
        tx = self._tx.known and beams.codebook is None
        if rx or tx:
            sets = "b 1 (rx tx)" if rx and tx else "b tx rx" if rx else "b rx tx"
            wild = is_wild(rearrange(z, f"b rx tx -> {sets}"))
            wild = rearrange(wild, f"{sets} -> b rx tx", tx=z.shape[2])
            nothing = z, xp.zeros_like(xp.real(z[:, 0, 0]))
            z, added = xp.cond(xp.any(wild), partial(imputed, z, wild), lambda: nothing)
            no = None if no is None else no + added
        if tx:  # what a column lacks reaches the silent antennas too, as noise would
            columns, variance = restored(xp.matrix_transpose(z), self._tx, active)
            z, no = xp.matrix_transpose(columns), None if no is None else no + xp.mean(variance, 1)
        if beams.codebook is not None and no is not None:
            least = unexplained_noise(z, beams.weights(active, self._tx.num_ant))
            no = no + xp.relu(xp.astype(least, no.dtype) - _PROOF * xp.stop_gradient(no))
        return z, no


class NarrowbandEstimator(ArrayLayer):
    """Maps ``z [..., num_rx_ant, num_active]`` and `no` to `h_hat` and `err_var`."""

    _learns_noise = False

    def __init__(
        self, rx_array: ArrayLike, tx_array: ArrayLike, active: Any, **kwargs: Any
    ) -> None:
        super().__init__(rx_array, tx_array, **kwargs)
        self._active = self._checked_antennas(active)

    def _checked_antennas(self, active: Any) -> np.ndarray:
        return self._indices(active)

    def _remember(self, **arguments: Any) -> None:
        name = "active" if self._active.ndim == 1 else "schedule"
        super()._remember(**{name: self._active}, **arguments)

    @property
    def active(self) -> np.ndarray:
        """The antennas or beams that send pilots, in the order of the last axis of `z`."""
        return self._active.copy()

    @property
    def _axes(self) -> dict[str, int]:
        return {**self._rx_axis, "num_active": self._active.shape[-1]}

    def _measurement(self) -> tuple[np.ndarray, np.ndarray]:
        """The combiner and the active beams as matrices, even if they only pick antennas."""
        beams = self._front.beams
        book = np.eye(self._tx.num_ant) if beams.codebook is None else beams.codebook
        combiner = np.eye(self._rx.num_ant) if beams.combiner is None else beams.combiner
        return combiner + 0j, book[self._active] + 0j

    def _in_users_units(self, log_likelihood: Tensor, named: dict[str, Tensor]) -> tuple:
        """Undo `_standard` on a log likelihood, and on the noise in the `named` hyperparameters."""
        jacobian = self._front.log_jacobian(*list(self._axes.values())[-2:])
        return log_likelihood + jacobian, named | {"no": named["no"] * self._front.beam_power}

    def _blocks(self, z: Any, no: Any) -> Blocks:
        z = xp.asarray(z)
        check_observations("z", z, self._axes)
        z = xp.astype(z, self.cdtype)
        if no is not None or not self._learns_noise:
            no = per_block(no, z, 2, "z")
        return self._standard(z, no, self._active.shape[-1])

    def _estimate(self, z: Tensor, weight: Tensor, no: Tensor) -> tuple[Any, ...]:
        """`h_hat`, `err_var` and anything else, from the fields of `Blocks`."""
        raise NotImplementedError

    def _noise_is_unresolved(self, fit: Any) -> Tensor:
        """Where the noise that `fit` learned cannot be told from scattering."""
        raise NotImplementedError

    def _warn_about_learned_noise(self, blocks: Blocks, fit: Any) -> None:
        if blocks.no is not None:
            return
        if (size := math.prod(self._axes.values())) < _FEWEST_TO_LEARN_NOISE:
            _warn_about_noise(f"{size} observations are too few to")
        elif xp.is_eager() and _mostly(xp.to_numpy(self._noise_is_unresolved(fit))):
            _warn_about_noise("these observations show too little structure to")

    def call(self, z: Tensor, no: Any = None) -> tuple[Tensor, Tensor]:
        blocks = self._blocks(z, no)
        fit = self._compiled(self._estimate, blocks.z, blocks.weight, blocks.no)
        self._warn_about_learned_noise(blocks, fit)
        return blocks.restore(fit[0]), blocks.restore(fit[1])

    def compute_output_spec(self, z: Any, no: Any = None) -> tuple[Any, Any]:
        check_observations("z", z, self._axes)
        return self._output_spec((*z.shape[:-2], self._rx.num_ant, self._tx.num_ant))
