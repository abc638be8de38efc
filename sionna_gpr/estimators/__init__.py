"""The public layers: they check input, reshape it and call `gp`. Import them from `sionna_gpr`."""
