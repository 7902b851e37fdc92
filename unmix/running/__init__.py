"""Runs the stages for one cube or a batch, and records what a result was made from."""
