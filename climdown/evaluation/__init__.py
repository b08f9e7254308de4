"""Scoring models against fine data."""
