"""Removing a climate model's bias, and keeping its change."""
