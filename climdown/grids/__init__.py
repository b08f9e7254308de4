"""Horizontal grids: cells, areas, tiles and targets."""
