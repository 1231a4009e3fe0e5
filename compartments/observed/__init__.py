"""The data placed in time: the table's rows, and each observation's entries."""
