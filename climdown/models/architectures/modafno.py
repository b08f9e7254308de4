"""The bundled interpolator: a ModAFNO on top of a physical first guess."""

from climdown.models.architectures import Role
from climdown.models.interpolator import Interpolator

ROLE = Role.INTERPOLATE
build = Interpolator
