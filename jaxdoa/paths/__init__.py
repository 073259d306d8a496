"""Paths in angle, delay and Doppler shift. Private."""
