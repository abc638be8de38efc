"""Estimate one OFDM slot. Private to the package."""
