"""Private data analysis on a host that nobody trusts.

Seal records into a vault, stream secret Poisson samples from it, ask differentially private
queries, and train with DP-SGD. `veildraw.torch` connects it to PyTorch.

Python code sees plaintext. This package is for the key holder, or for their own confidential VM.
"""

from ._accounting import Guarantee, account, calibrate
from ._batches import Batch, Batches
from ._command import command
from ._epoch import Epoch
from ._errors import BudgetError, Error, InputError, IntegrityError, VeildrawWarning
from ._gate import Gate, Union, close_grants, grants, identity
from ._model import Model
from ._native import __version__
from ._vault import Vault, seal

__all__ = [
    "Batch",
    "Batches",
    "BudgetError",
    "Epoch",
    "Error",
    "Gate",
    "Guarantee",
    "InputError",
    "IntegrityError",
    "Model",
    "Union",
    "Vault",
    "VeildrawWarning",
    "__version__",
    "account",
    "calibrate",
    "close_grants",
    "command",
    "grants",
    "identity",
    "seal",
]
