"""Lowers a problem's unknowns and what is measured of it to a program."""
