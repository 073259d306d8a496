"""Directions that all frequencies of a time signal share."""
