"""The extensions of SEIR-fansy (Bhaduri et al., 2022), each as a change to the base diagram.

The symptom groups take no time to pass through, so they are shares and not compartments.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from compartments.diagram.flow import Flow
from compartments.model import Model

from .seir_fansy import seir_fansy

_BASE = {flow.name: flow for flow in seir_fansy.flows if flow.name}


def _extended(
    title: str,
    *,
    compartments: Sequence[str] = (),
    flows: Sequence[Flow] = (),
    definitions: Mapping[str, str] | None = None,
) -> Model:
    """A flow takes the place of the base's flow of the same name; any other is added."""
    changed: dict[str | None, Flow] = {flow.name: flow for flow in flows if flow.name in _BASE}
    return Model(
        name=f"{seir_fansy.name} with {title}",
        compartments=[*seir_fansy.compartments, *compartments],
        flows=[
            *(changed.get(flow.name, flow) for flow in seir_fansy.flows),
            *(flow for flow in flows if flow.name not in changed),
        ],
        definitions=definitions,
    )


# Those who are tested wait in T for D_t days, and transmit with the factor alpha_T.
seir_fansy_testing = _extended(
    "a wait for the result",
    compartments=["T"],
    flows=[
        replace(_BASE["infection"], rate=f"{_BASE['infection'].rate} + beta * alpha_T * T / N"),
        Flow("E", "T", rate="r / D_e", name="tested"),
        Flow("T", "P", rate="(1 - f) / D_t", name="positive"),
        Flow("T", "F", rate="f / D_t", name="false_negative"),
        Flow("T", None, rate="mu"),
    ],
)

# A reported case lasts D_p days, and mCFR is the share that end in death.
seir_fansy_fatality = _extended(
    "a fatality ratio", definitions={"mu_c": "mCFR / D_p", "D_r": "D_p / (1 - mCFR)"}
)

# The severe are all tested, the mild with probability t_mild, and the rest k times less often.
seir_fansy_symptoms = _extended(
    "testing by symptoms",
    definitions={"r": "p_severe + p_mild * t_mild + (1 - p_severe - p_mild) * t_mild / k"},
)

# The day's `tests` go first to all with severe symptoms, infected (p_) or not (p0_). The mild get
# `mild_share` of what is left and the asymptomatic the rest; what one cannot use, the other gets.
seir_fansy_selection = _extended(
    "a daily supply of tests",
    definitions={
        "severe": "p0_severe * S + p_severe * E / D_e",
        "mild": "p0_mild * S + p_mild * E / D_e",
        "asymptomatic": "S + E / D_e - severe - mild",
        "spare": "max(tests - severe, 0)",
        "mild_tests": "min(mild, max(mild_share * spare, spare - asymptomatic))",
        # The floors keep 0 / 0 out of an empty group.
        "t_severe": "min(1, tests / max(severe, 1e-9))",
        "t_mild": "mild_tests / max(mild, 1e-9)",
        "t_asymptomatic": "min(1, (spare - mild_tests) / max(asymptomatic, 1e-9))",
        "r": "p_severe * t_severe + p_mild * t_mild + (1 - p_severe - p_mild) * t_asymptomatic",
    },
)

# The day's `tests` fall on S and E alike, whatever their symptoms.
seir_fansy_uniform = _extended(
    "uniform testing", definitions={"r": "min(1, tests * D_e / (S + E))"}
)

# `weekday` scales the rate of leaving E; give it a Weekday.
seir_fansy_weekday = _extended(
    "a weekday effect",
    flows=[
        replace(flow, rate=f"weekday * ({flow.rate})")
        for flow in _BASE.values()
        if flow.source == "E"
    ],
)
