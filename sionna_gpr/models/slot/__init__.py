"""The estimator of an OFDM slot. Begin at `recipe.py`.

reading/      from a grid's pilots to direct observations of each stream's channel
kernel/       the kernel of one transmitter, and its priors
learning/     fitting that kernel to the observations
smoothing/    the posterior under it
users/        separating transmitters that share resource elements
disturbance/  noise, interference and outliers
data/         the data as further pilots

A few words have one meaning throughout:

observation  a noisy sample of one stream's channel, despread from a *tile* of resource elements
comb         where a transmitter's observations lie; its *period* is the delay at which they alias
disturbance  noise and interference together
member       one transmitter of a group that is estimated together

A *slot* is one slot at one receiver. In shapes, ``B`` counts those, and ``batch`` is ``B`` times
the members. "The random links" that chose the constants are those of
``sionna-gpr benchmark links --seed 0``.
"""
