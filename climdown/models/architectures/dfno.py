"""The bundled downscaler: a DFNO that is arranged for speed, and knows terrain."""

from climdown.models.architectures import Role
from climdown.models.dfno import DFNO

ROLE = Role.GUIDED
build = DFNO
