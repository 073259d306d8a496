"""Direction-of-arrival estimation for large uniform linear arrays, in JAX.

Names load on first use, so importing the package imports neither JAX nor anything else heavy.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxdoa import plot as plot
    from jaxdoa import study as study
    from jaxdoa import tuning as tuning
    from jaxdoa._calibration import calibrate as calibrate
    from jaxdoa._covariance import estimate_from_covariance as estimate_from_covariance
    from jaxdoa._estimate import estimate as estimate
    from jaxdoa._method_file import load_method as load_method
    from jaxdoa._method_file import save_method as save_method
    from jaxdoa.baselines._dft import DFT as DFT
    from jaxdoa.baselines._maximum_likelihood import MaximumLikelihood as MaximumLikelihood
    from jaxdoa.baselines._nomp import NOMP as NOMP
    from jaxdoa.baselines._root_sbl import RootSBL as RootSBL
    from jaxdoa.baselines._subspace import ESPRIT as ESPRIT
    from jaxdoa.baselines._subspace import MUSIC as MUSIC
    from jaxdoa.baselines._subspace import RootMUSIC as RootMUSIC
    from jaxdoa.io._load import load as load
    from jaxdoa.message_passing._default import MessagePassing as MessagePassing
    from jaxdoa.message_passing._paper import PaperMessagePassing as PaperMessagePassing
    from jaxdoa.model._array import ULA as ULA
    from jaxdoa.model._bounds import crb as crb
    from jaxdoa.model._method import Method as Method
    from jaxdoa.model._result import Estimate as Estimate
    from jaxdoa.model._result import Status as Status
    from jaxdoa.model._simulation import Scene as Scene
    from jaxdoa.model._simulation import simulate as simulate

_HOMES = {
    "estimate": "_estimate",
    "estimate_from_covariance": "_covariance",
    "calibrate": "_calibration",
    "ULA": "model._array",
    "Estimate": "model._result",
    "Status": "model._result",
    "Method": "model._method",
    "Scene": "model._simulation",
    "simulate": "model._simulation",
    "crb": "model._bounds",
    "MessagePassing": "message_passing._default",
    "PaperMessagePassing": "message_passing._paper",
    "DFT": "baselines._dft",
    "RootSBL": "baselines._root_sbl",
    "MaximumLikelihood": "baselines._maximum_likelihood",
    "NOMP": "baselines._nomp",
    "MUSIC": "baselines._subspace",
    "RootMUSIC": "baselines._subspace",
    "ESPRIT": "baselines._subspace",
    "load": "io._load",
    "save_method": "_method_file",
    "load_method": "_method_file",
}
_SUBPACKAGES = ("plot", "study", "tuning")

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES, *_SUBPACKAGES})
