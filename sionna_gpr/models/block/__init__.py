"""The default estimator of one block: the paper's kernel, paths and white scattering."""
