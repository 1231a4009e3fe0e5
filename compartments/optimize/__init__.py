"""Maximises any density: damped Newton steps, and a search from many starts."""
