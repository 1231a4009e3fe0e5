"""Figures, drawn from plain graphs and tables."""
