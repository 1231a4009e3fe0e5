"""SIR with a latent period."""

from compartments.diagram.flow import Flow
from compartments.model import Model

seir = Model(
    name="SEIR",
    compartments=["S", "E", "I", "R"],
    flows=[
        Flow("S", "E", rate="beta * I / N", name="infection"),
        Flow("E", "I", rate="sigma", name="onset"),
        Flow("I", "R", rate="gamma", name="recovery"),
    ],
    definitions={"N": "S + E + I + R"},
)
