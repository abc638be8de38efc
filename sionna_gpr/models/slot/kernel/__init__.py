"""The kernel of one transmitter in a slot, and its priors over delay, Doppler and space."""
