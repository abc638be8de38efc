"""Factorisations that XLA compiles well on a CPU, unlike its own."""
