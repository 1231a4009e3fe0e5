"""SEIR with deaths from the disease. The dead make no contacts."""

from compartments.diagram.flow import Flow
from compartments.model import Model

seird = Model(
    name="SEIRD",
    compartments=["S", "E", "I", "R", "D"],
    flows=[
        Flow("S", "E", rate="beta * I / N", name="infection"),
        Flow("E", "I", rate="sigma", name="onset"),
        Flow("I", "R", rate="gamma", name="recovery"),
        Flow("I", "D", rate="mu", name="death"),
    ],
    definitions={"N": "S + E + I + R"},
)
