"""Files in, a `Cube` or a `Library` out. Internal."""
