"""Exact solvers: the Kronecker one, and the paper's dense algorithms as its oracle."""
