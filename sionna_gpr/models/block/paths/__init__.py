"""A channel as a few paths: `atoms.py` has the model, and `pursuit.py` learns it."""
