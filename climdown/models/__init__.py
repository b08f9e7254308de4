"""Networks and constraints, on tensors alone."""
