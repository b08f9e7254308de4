"""Refining a dataset in time."""
