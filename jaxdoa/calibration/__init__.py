"""Gains and positions of the sensors, from recordings of sources at known or unknown angles."""
