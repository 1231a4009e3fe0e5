"""SIR with a reservoir: infection passes between people, and by way of pathogen in water (W).

The infectious shed at the rate alpha, and the pathogen decays at the rate xi. People are born and
die at the rate mu, in a population of constant size N.
"""

from compartments.diagram.flow import Flow
from compartments.model import Model

cholera = Model(
    name="Cholera",
    compartments=["S", "I", "R", "W"],
    flows=[
        Flow("S", "I", rate="beta_I * I", name="direct_infection"),
        Flow("S", "I", rate="beta_W * W", name="waterborne_infection"),
        Flow("I", "R", rate="gamma", name="recovery"),
        Flow(None, "W", total="alpha * I", name="shedding"),
        Flow("W", None, rate="xi"),
        Flow(None, "S", total="mu * N"),
        *(Flow(compartment, None, rate="mu") for compartment in ["S", "I", "R"]),
    ],
)
