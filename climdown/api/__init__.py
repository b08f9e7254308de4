"""The Python interface: a lazy twin of each command."""
