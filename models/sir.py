"""Susceptible, infectious, recovered, in a closed population."""

from compartments.diagram.flow import Flow
from compartments.model import Model

sir = Model(
    name="SIR",
    compartments=["S", "I", "R"],
    flows=[
        Flow("S", "I", rate="beta * I / N", name="infection"),
        Flow("I", "R", rate="gamma", name="recovery"),
    ],
    definitions={"N": "S + I + R"},
)
