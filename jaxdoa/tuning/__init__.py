"""Tuning a method's hyperparameters by gradient descent through its iterations."""

from jaxdoa.tuning._data import Recordings
from jaxdoa.tuning._loss import Beliefs, Truth, default_loss
from jaxdoa.tuning._tuner import History, Tuned, tune

__all__ = ["Beliefs", "History", "Recordings", "Truth", "Tuned", "default_loss", "tune"]
