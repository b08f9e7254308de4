"""The steps: a described dataset in, the plan of a new one out. Each is the package of its command's name."""

from __future__ import annotations

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from climdown.engine.plan import Step


def find_step(name: str) -> type[Step] | None:
    """The class of the step that an output or a job names: `Downscale` in `downscale/step.py`."""
    if name not in [module.name for module in pkgutil.iter_modules(__path__) if module.ispkg]:
        return None
    return pkgutil.resolve_name(f"{__name__}.{name}.step:{name.title()}")
