"""Estimate one block, a pool of blocks or a running link. Private to the package."""
