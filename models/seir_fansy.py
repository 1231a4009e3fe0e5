"""SEIR with false negatives and untested cases (Bhaduri et al., Statistics in Medicine, 2022).

The infectious are untested (U), tested positive (P) or falsely negative (F). Recoveries and deaths
are reported (RR, DR) or unreported (RU, DU). N is a constant, as in the paper.
"""

from compartments.diagram.flow import Flow
from compartments.model import Model

_LIVING = ["S", "E", "U", "P", "F", "RU", "RR"]

seir_fansy = Model(
    name="SEIR-fansy",
    compartments=[*_LIVING, "DU", "DR"],
    flows=[
        Flow("S", "E", rate="beta * (alpha_p * P + alpha_u * U + F) / N", name="infection"),
        Flow("E", "U", rate="(1 - r) / D_e", name="untested"),
        Flow("E", "P", rate="r * (1 - f) / D_e", name="positive"),
        Flow("E", "F", rate="r * f / D_e", name="false_negative"),
        Flow("U", "RU", rate="1 / (beta_1 * D_r)"),
        Flow("U", "DU", rate="delta_1 * mu_c"),
        Flow("P", "RR", rate="1 / D_r", name="reported_recovery"),
        Flow("P", "DR", rate="mu_c", name="reported_death"),
        Flow("F", "RU", rate="beta_2 / D_r"),
        Flow("F", "DU", rate="mu_c / delta_2"),
        Flow(None, "S", total="lambda * N"),
        *(Flow(compartment, None, rate="mu") for compartment in _LIVING),
    ],
)
