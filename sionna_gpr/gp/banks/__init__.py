"""Kernels that are averaged over, not searched for: fixed atoms, and their exact likelihoods."""
