"""Direction-of-arrival estimation for large sensor arrays, in JAX.

The public names are listed in `__init__.pyi`. They load on first use, so importing the package
imports neither JAX nor anything else heavy.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# A star import leaves out the subpackages, which bring matplotlib and optax.
__all__ = [name for name in _names if name not in ("plot", "study", "tuning")]
