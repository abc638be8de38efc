"""Which antennas sound, and with what. Import the public names from `sionna_gpr`."""
