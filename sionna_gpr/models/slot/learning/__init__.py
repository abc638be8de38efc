"""Learn that kernel from a transmitter's observations. Begin at `learner.py`."""
