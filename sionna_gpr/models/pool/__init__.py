"""The estimator of a pool: many blocks of one link, all at hand. Begin at `recipe.py`."""
