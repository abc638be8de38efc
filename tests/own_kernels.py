"""A user's kernel. The fixtures of format 6 name this module and its class."""

from sionna_gpr import Kernel


class Exponential(Kernel):
    def __init__(self, low, high):
        self.bounds = {"length": (low, high)}

    def correlation(self, dy, dz, length):
        return 3 * length * self.ops.exp(-self.ops.sqrt(dy**2 + dz**2) / length)
