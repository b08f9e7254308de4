"""The plans of `simulate` and `assimilate`."""
