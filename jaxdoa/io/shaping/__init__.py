"""From a file's arrays to snapshots: which array, which axes, which channels and which band."""
