"""An infection that leaves no immunity."""

from compartments.diagram.flow import Flow
from compartments.model import Model

sis = Model(
    name="SIS",
    compartments=["S", "I"],
    flows=[
        Flow("S", "I", rate="beta * I / N", name="infection"),
        Flow("I", "S", rate="gamma", name="recovery"),
    ],
    definitions={"N": "S + I"},
)
