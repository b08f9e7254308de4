"""Refining in space and time at once: `downscale --time-factor`."""
