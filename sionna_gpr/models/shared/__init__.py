"""What the pool and the tracker have in common: one kernel for many blocks of a link.

A block has up to three estimates. Its *single-block* estimate uses a kernel that is fitted to its
own pilots. Its *spatial* estimate conditions the *shared* kernel, learned from many blocks, on its
own pilots. Its *space-time* estimate conditions on those of its neighbours in time too.
"""
