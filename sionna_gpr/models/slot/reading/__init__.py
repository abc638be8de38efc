"""From the pilots of a grid to direct observations of each stream's channel."""
