"""SIR with immunity that wanes."""

from compartments.diagram.flow import Flow
from compartments.model import Model

sirs = Model(
    name="SIRS",
    compartments=["S", "I", "R"],
    flows=[
        Flow("S", "I", rate="beta * I / N", name="infection"),
        Flow("I", "R", rate="gamma", name="recovery"),
        Flow("R", "S", rate="omega", name="waning"),
    ],
    definitions={"N": "S + I + R"},
)
