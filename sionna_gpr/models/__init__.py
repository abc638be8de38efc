"""The estimators' methods. Private to the package. Read `paper.py` first.

Each folder but `shared` is one estimator, and its `recipe.py` lists the steps of its page in the
manual. A *block* is one coherence block: a channel matrix, and the pilots that measure it. A *port*
is what sends one pilot: a transmit antenna, or a beam.
"""
