"""Malaria between hosts (h) and mosquitoes (v), after Ross and Macdonald, with no incubation.

A mosquito bites at the rate a. A bite infects a host with probability b, and a mosquito with
probability c. Hosts recover at the rate r; mosquitoes are born and die at the rate mu.
"""

from compartments.diagram.flow import Flow
from compartments.model import Model

ross_macdonald = Model(
    name="Ross-Macdonald",
    compartments=["S_h", "I_h", "S_v", "I_v"],
    flows=[
        Flow("S_h", "I_h", rate="a * b * I_v / N_h", name="infection"),
        Flow("I_h", "S_h", rate="r", name="recovery"),
        Flow(None, "S_v", total="mu * N_v"),
        Flow("S_v", "I_v", rate="a * c * I_h / N_h", name="vector_infection"),
        Flow("S_v", None, rate="mu"),
        Flow("I_v", None, rate="mu"),
    ],
    definitions={"N_h": "S_h + I_h", "N_v": "S_v + I_v"},
)
