"""The estimator of a running link, which knows only the past. Begin at `recipe.py`."""
