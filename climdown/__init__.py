"""Make gridded climate data finer in space and time. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from climdown.errors import InputError
from climdown.version import __version__

if TYPE_CHECKING:
    from climdown.api.downscale import downscale
    from climdown.api.interpolate import interpolate

__all__ = ["InputError", "__version__", "downscale", "interpolate"]

_HOMES = {"downscale": "climdown.api.downscale", "interpolate": "climdown.api.interpolate"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `climdown --help` pays for neither xarray nor torch.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'climdown' has no attribute {name!r}")
