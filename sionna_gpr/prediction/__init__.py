"""Predict a wideband channel from its last few soundings. Time counts sounding periods.

Each path has its own Doppler shift, so no kernel that is a product of space and time can predict.
`bins` takes the channel to angle and delay, where a bin holds few paths. `bin_spectra` gives each
bin a Doppler spectrum from the bank, and `wiener` refines that and predicts with it. `forecast`
joins the steps.
"""
