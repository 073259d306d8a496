# The public names. Type checkers read this file, and so does `__init__.py`, to load them lazily.
from . import plot as plot
from . import study as study
from . import tuning as tuning
from .arrays._line import ULA as ULA
from .arrays._rectangle import URA as URA
from .arrays._sensor_array import SensorArray as SensorArray
from .baselines._dft import DFT as DFT
from .baselines._maximum_likelihood import MaximumLikelihood as MaximumLikelihood
from .baselines._nomp import NOMP as NOMP
from .baselines._root_sbl import RootSBL as RootSBL
from .baselines._subspace import ESPRIT as ESPRIT
from .baselines._subspace import MUSIC as MUSIC
from .baselines._subspace import RootMUSIC as RootMUSIC
from .diagnosis._diagnose import diagnose as diagnose
from .diagnosis._recording import Finding as Finding
from .front._calibration import calibrate as calibrate
from .front._compression import sample_covariance as sample_covariance
from .front._covariance import estimate_from_covariance as estimate_from_covariance
from .front._estimate import estimate as estimate
from .front._method_file import load_method as load_method
from .front._method_file import save_method as save_method
from .io._load import load as load
from .message_passing._default import MessagePassing as MessagePassing
from .message_passing._paper import PaperMessagePassing as PaperMessagePassing
from .model._bounds import crb as crb
from .model._method import Method as Method
from .model._method import hyperparameter as hyperparameter
from .model._result import Directions as Directions
from .model._result import Estimate as Estimate
from .model._result import Status as Status
from .model._simulation import Scene as Scene
from .model._simulation import simulate as simulate
from .wideband._estimate import estimate_wideband as estimate_wideband
from .wideband._trial import WidebandDirections as WidebandDirections

__version__: str
