"""Opens an image file as a `Cube`."""
