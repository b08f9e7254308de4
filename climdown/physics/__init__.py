"""What is known without data: terrain, sun and tide."""
