"""A 3-D inception U-Net and a coordinate MLP, finer in space and time at once (Hammoud et al.)."""

from climdown.models.architectures import Role
from climdown.models.cdanet import CDAnet

ROLE = Role.CLIP
build = CDAnet
