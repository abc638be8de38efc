"""The Gaussian-process core, which every estimator shares. All but `Kernel` is private.

Glossary, with the symbols of Shah and Mahmood:

========  ==========================================================================
theta     optimisation variables, ``[num_variables, batch]``
batch     independent problems; a batch element is usually one start of one block
lag       the difference of two points' coordinates; a kernel is evaluated once a lag
alpha     prior variance of a channel coefficient
mu, v     mean and variance of a spectral component, in cycles per unit of its axis
C         the covariance of the pilots: the kernel's Gram matrix ``K``, plus the noise
W         ``q q^H - C^-1`` with ``q = C^-1 z``: the log likelihood's gradient by ``K``
pullback  the chain rule, from a gradient by a kernel's values to that by theta
dof       degrees of freedom, ``tr(K C^-1)``: how many numbers a fit takes from the pilots
========  ==========================================================================

The batch is the *last* axis of variables and lag tables, which keeps their many small
elementwise operations contiguous, and the *first* axis of matrices, as products need. A fit
that is returned has the batch first in every field, theta too.

The *error ratio* is the measured squared error over the reported one, and should be 1.
Constants "tuned on the design channels" were chosen by trial for NMSE and error ratio on CDL-A,
Saleh-Valenzuela and ray-traced office channels at 16 x 16; those of paths also saw UMi. The
"design links" add arrays from 1 x 4 to 32 x 32 with CDL-B and D, Rayleigh and Rician fading, phase
errors and measured Wi-Fi. "Nominal" constants are round figures that no search stands behind.
"""
