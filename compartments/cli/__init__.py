"""The command line, the analysis file and the report."""
