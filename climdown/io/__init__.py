"""Formats in, CF out."""
