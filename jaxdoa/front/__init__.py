"""The front door: check, normalise, batch, call the method, convert to angles. Private."""
