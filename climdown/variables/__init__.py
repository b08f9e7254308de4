"""What a variable means: its kind, its bounds and its time axis."""
