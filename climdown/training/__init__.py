"""Fitting a model to fine data."""
