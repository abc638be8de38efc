"""Covariance functions. Each is evaluated at distinct lags and has a closed-form gradient."""
