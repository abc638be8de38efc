"""Separate transmitters that share resource elements, by cancelling each from the others."""
