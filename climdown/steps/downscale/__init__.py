"""Refining a dataset in space."""
