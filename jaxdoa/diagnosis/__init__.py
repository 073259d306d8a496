"""What is wrong with a recording, by tests on what its sources leave over. NumPy; private."""
