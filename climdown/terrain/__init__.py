"""The ground: orography and land fraction on any grid."""
