"""The dynamics that a problem assumes, one kind to a file."""
