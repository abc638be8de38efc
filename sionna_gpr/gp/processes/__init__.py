"""Gaussian processes, each a kernel with its likelihood, learning and posterior."""
