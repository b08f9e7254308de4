"""Carrying a series on beyond its last step: `forecast`."""
