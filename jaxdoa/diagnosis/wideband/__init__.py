"""What is wrong with the set-up of a wideband recording, in NumPy."""
