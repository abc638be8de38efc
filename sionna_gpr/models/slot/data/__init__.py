"""Data as further pilots. Begin at `recipe.py`.

Everything here is whitened, so that the disturbance is ``CN(0, I)``. The shapes are

    received grid   [B, num_rx_ant, symbols, subcarriers]
    channel         [B, streams, num_rx_ant, symbols, subcarriers]
    sent symbols    [B, streams, symbols, subcarriers]

A channel's variance is summed over the antennas, and so has the shape of the symbols. The constants
were chosen on the benchmarks `data` and `links` with ``--seed 0``, and on faults as in the tests.
"""
