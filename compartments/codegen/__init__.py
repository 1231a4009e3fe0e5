"""From a program of sympy assignments to a kernel, in numpy or numba."""
