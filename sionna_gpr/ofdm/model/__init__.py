"""The priors, the average over them, its refinement and the posterior. Begin at `learning.py`."""
