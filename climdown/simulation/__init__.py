"""Solvers for the benchmark flows, on tensors alone."""
