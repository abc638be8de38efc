"""A user's subclass on Sionna 2. `formats/subclass_8.pt` looks for it here."""

import torch
from catalogue import ACTIVE, RX, TX

from sionna_gpr.baselines import LSEstimator


class Calibrated(LSEstimator):
    def __init__(self, gain):
        super().__init__(RX, TX, ACTIVE)
        self.gain, self.after = torch.nn.Parameter(torch.tensor(gain)), torch.nn.PReLU()
        self.register_buffer("offset", torch.zeros(()))

    def call(self, z, no):
        h_hat, err_var = super().call(self.gain * z + self.offset, no)
        return h_hat, self.after(err_var)
