"""Direction-of-arrival estimation for large uniform linear arrays, in JAX."""

__version__ = "0.1.0"
