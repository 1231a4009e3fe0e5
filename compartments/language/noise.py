"""Process noise, which makes the compartments latent states."""

from dataclasses import dataclass

from compartments.language.declarations import Declaration
from compartments.language.expressions import ExpressionLike, as_expression, as_text
from compartments.support.arrays import finite_number, is_number
from compartments.support.errors import located


@dataclass(frozen=True)
class DirichletNoise(Declaration):
    """Each row's shares of a closed population are Dirichlet around one step from the row before.

    The larger the `concentration`, the less the noise.

    >>> DirichletNoise("kappa")
    DirichletNoise(concentration='kappa')
    """

    concentration: ExpressionLike

    def __post_init__(self) -> None:
        with located("DirichletNoise"):
            if is_number(self.concentration):
                finite_number(self.concentration, "the concentration", positive=True)
            self._set(concentration=as_text(self.concentration))
            as_expression(self.concentration)
