"""There is one module for each format of cube."""
