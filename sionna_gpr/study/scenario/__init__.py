"""What a scenario may say, and how one is read and checked. None of it loads Sionna."""
