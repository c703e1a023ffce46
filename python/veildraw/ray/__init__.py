"""Sealing and drawing on a Ray cluster, and samples for Ray Train's workers.

    vault = veildraw.ray.seal(files, "s3://bucket/vault", schema="schema.toml")
    epoch = veildraw.ray.draw(vault, 1000, "s3://bucket/epoch")

Ray's control plane and its nodes are trusted, and the storage is not. Tasks carry only public
descriptions and ciphertext. Each node reads the key from a file of its own.
"""

from typing import TYPE_CHECKING, Any

try:
    import ray  # noqa: F401
except ImportError as error:
    raise ImportError("veildraw.ray needs Ray; install veildraw[ray]") from error

from ._dealer import Dealer
from ._draw import draw
from ._seal import seal

if TYPE_CHECKING:
    from ._loader import Loader

__all__ = ["Dealer", "Loader", "draw", "seal"]


def __getattr__(name: str) -> Any:
    """Only the loader needs PyTorch."""
    if name != "Loader":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._loader import Loader

    return Loader
