"""Make gridded climate data finer in space and time. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from climdown.errors import InputError
from climdown.version import __version__

if TYPE_CHECKING:
    from climdown.api.adjust import adjust
    from climdown.api.downscale import downscale
    from climdown.api.interpolate import interpolate
    from climdown.api.open_dataset import open_dataset
    from climdown.api.sample import sample

__all__ = ["InputError", "__version__", "adjust", "downscale", "interpolate", "open_dataset", "sample"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `climdown --help` pays for neither xarray nor torch.
    if name in __all__:
        return getattr(import_module(f"climdown.api.{name}"), name)
    raise AttributeError(f"module 'climdown' has no attribute {name!r}")
