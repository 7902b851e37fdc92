"""Holds the mixing models, which are steps that prepare arrays for the solver and interpret its answer."""
