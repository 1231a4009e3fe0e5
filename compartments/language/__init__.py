"""The words of a declaration: expressions, distributions, values in time, the calendar."""
