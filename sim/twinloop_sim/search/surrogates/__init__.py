"""Gaussian processes on the unit cube, for outputs of mean 0 and variance 1."""

import warnings
from collections.abc import Callable
from importlib.util import find_spec

from twinloop_sim.errors import InputError, UnavailableError, unknown
from twinloop_sim.search.surrogates.protocol import Surrogate

SURROGATES = ("gpytorch", "sklearn")


def load_surrogate(name: str | None = None) -> tuple[str, Callable[[int], Surrogate]]:
    """Import the surrogate named, or else GPyTorch's if it is installed, or else scikit-learn's.

    :returns: its name, and a function that makes one for a number of dimensions.
    """
    has_gpytorch = find_spec("gpytorch") is not None
    if name not in (None, *SURROGATES):
        raise InputError(unknown("surrogate", name or "", SURROGATES))
    if name == "gpytorch" and not has_gpytorch:
        raise UnavailableError("GPyTorch is not installed; install Twinloop's 'torch' extra")
    if name == "sklearn" or not has_gpytorch:
        from twinloop_sim.search.surrogates.with_sklearn import SklearnProcess

        return "sklearn", SklearnProcess
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about GPyTorch's own use of torch
        from twinloop_sim.search.surrogates.with_gpytorch import TorchProcess

    return "gpytorch", TorchProcess
