"""Geometries and their steering models. Private."""
