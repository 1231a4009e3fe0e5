"""What sympy derives from a diagram: equations, R0 and equilibria."""
