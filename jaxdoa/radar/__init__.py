"""Points in the cube of an FMCW radar. Private."""
