"""SIRD with detected and undetected cases (Deo and Grover, Results in Physics, 2021).

A share p of the infected is detected and quarantined (Q), and the rest go free (F).
"""

from compartments.diagram.flow import Flow
from compartments.model import Model

siqfrd = Model(
    name="SI(Q/F)RD",
    compartments=["S", "I", "R", "D"],
    flows=[
        Flow("S", "I", rate="(beta_1 * Q + beta_2 * F) / N", name="infection"),
        Flow("I", "R", rate="gamma", name="recovery"),
        Flow("I", "D", rate="d_1 * p + d_2 * (1 - p)", name="death"),
    ],
    definitions={"Q": "p * I", "F": "(1 - p) * I", "N": "S + I + R + D"},
)
