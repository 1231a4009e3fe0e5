"""Reads surveillance tables and repairs them."""
