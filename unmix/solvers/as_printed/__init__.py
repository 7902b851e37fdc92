"""Holds Algorithm 1 of Xiao and Bai as the paper prints it."""
