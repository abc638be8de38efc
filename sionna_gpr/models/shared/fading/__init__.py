"""What a block can learn from its neighbours in time, on a link that fades slowly."""
