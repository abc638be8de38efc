"""The predictor between soundings. Begin at `recipe.py`. Time counts sounding periods.

Each path has its own Doppler shift, so no kernel that is a product of space and time can predict.

A batch element is one link. The other words of this package:

========  ===================================================================================
site      a pair of a receive and a transmit position; a DFT takes the sites to angles
bin       one angle and one delay, on one of four grids
draw      a series along time in a bin; a bin's draws fade independently, with one spectrum
group     the draws that are sounded at the same ``n`` times
line      one frequency of a discretised Doppler spectrum
horizon   a time to predict, counted from the last sounding
========  ===================================================================================
"""
