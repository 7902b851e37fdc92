"""There is one module for each step of a mixing model."""
