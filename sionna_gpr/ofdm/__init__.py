"""Estimate one OFDM slot. docs/ofdm_model.md has the model, and `slot.py` runs its steps.

reading/      from a grid's pilots to direct observations of each stream's channel
model/        the priors, the average over them, its refinement, and the posterior
users/        separating transmitters that share resource elements
disturbance/  noise, interference and outliers

A *lane* is one element of a batch: one transmitter in one slot.
"""

from . import _pickled  # noqa: F401
