"""The commands: options, messages and progress, and no numerics."""
