"""Limits that both the layers and the scenario checks state."""

MAX_ANTENNAS = 1024  # of one array
MAX_SPACING = 8  # of a typed array, in wavelengths
MAX_POOL_BLOCKS = 4096
MAX_DENSE_COEFFICIENTS = 4096  # of a channel whose whole covariance is formed
MAX_DENSE_OBSERVATIONS = 1024  # of one block under a shared kernel
MAX_SOUNDINGS, MAX_HORIZONS = 64, 256  # of one prediction
FORGETTING_BELOW = 0.9995  # a tracker's memory grows as 1 / (1 - forgetting)
