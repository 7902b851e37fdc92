"""Mixing models: what is handed to the solver, and how its answer is read. Arrays only. Internal."""
