"""NVIDIA's published ModAFNO, for `climdown models import`."""

from climdown.models.architectures import Role
from climdown.models.modafno import ModAFNO

ROLE = Role.PUBLISHED
build = ModAFNO
