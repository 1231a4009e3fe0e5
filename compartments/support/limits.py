"""Sizes above which input is refused at once. Each sits far above real use."""

from compartments.support.errors import CompartmentsError

EXPRESSION_CHARACTERS = 20_000
EXPRESSION_NESTING = 50
EXPANDED_EXPRESSION_TERMS = 200_000
EXPONENT = 1_000
COMPARTMENTS = 10_000
FLOWS = 100_000
STEPS = 5_000_000
RESULT_NUMBERS = 1_000_000_000
TOML_BYTES = 20_000_000


def check_limit(what: str, size: float, limit: int, fix: str) -> None:
    if size > limit:
        raise CompartmentsError(f"{what}: {size:,.0f} is above the limit of {limit:,}. {fix}")
