"""Lowers a diagram to a program, and runs it through time."""
