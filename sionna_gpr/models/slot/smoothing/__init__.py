"""The posterior under a learned kernel. Begin at `smoother.py`."""
