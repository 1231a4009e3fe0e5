"""A model as its diagram, its equations and its flows."""

import math
from collections.abc import Iterator
from functools import partial

from compartments.diagram.diagram import Diagram
from compartments.display import markup
from compartments.display.declarations import described
from compartments.symbolic.equations import equations_text

# Beyond these, drawing or typesetting would keep the reader waiting.
_MOST_BOXES, _MOST_ARROWS, _MOST_EQUATIONS, _MOST_LETTERS = 16, 30, 16, 1000
_MOST_TYPESET = 1500  # letters of LaTeX
_SCREEN_DPI = 96


def model_html(diagram: Diagram) -> str:
    title = f"Model {diagram.name}" if diagram.name else "Model"
    counts = f"{len(diagram.compartments):,} compartment(s) and {len(diagram.drawn):,} flow(s)"
    return markup.assembled(
        lambda: [markup.heading(f"{title}: {counts}")],
        *(partial(part, diagram) for part in (drawing, _equations, _tables)),
    )


def _is_small(diagram: Diagram) -> bool:
    texts = [*(flow.rate or flow.total for flow in diagram.drawn), *diagram.definitions.values()]
    return (
        len(diagram.compartments) <= _MOST_BOXES
        and len(diagram.flows) + len(diagram.definitions) <= _MOST_ARROWS
        and sum(len(str(text)) for text in texts) <= _MOST_LETTERS
    )


def drawing(diagram: Diagram) -> Iterator[str]:
    if not _is_small(diagram):
        yield markup.paragraph("The diagram is too large to draw unasked. Try model.plot().")
        return
    from compartments.plots.diagram import draw_diagram
    from compartments.plots.png import png_of

    figure = draw_diagram(diagram)
    width = round(figure.get_figwidth() * _SCREEN_DPI)
    description = f"The flows between {markup.some(diagram.compartments)}"
    image = markup.picture(png_of(figure, dpi=2 * _SCREEN_DPI), "png", description, width=width)
    yield f"<div>{image}</div>"


def _equations(diagram: Diagram) -> Iterator[str]:
    """As pictures, since only some notebooks typeset the LaTeX within HTML."""
    count = sum(math.prod(diagram.shape(diagram.axes_of(x))) for x in diagram.compartments)
    is_short = count <= _MOST_EQUATIONS and _is_small(diagram)
    if not is_short:
        yield markup.paragraph(f"The {count:,} equations are too long to list. See model.odes().")
        return
    latex, texts = equations_text(diagram, latex=True), equations_text(diagram).split("\n")
    if len(latex) > _MOST_TYPESET:
        yield from markup.table(["equation"], zip(texts), len(texts), letters=_MOST_LETTERS)
        return
    from compartments.plots.formula import formula_svg

    lines = []
    for row, text in zip(latex.split("\n")[1:-1], texts, strict=True):
        formula = row.removesuffix(r" \\").replace("&=", "=", 1).replace(r"\frac", r"\dfrac")
        try:
            image = markup.picture(formula_svg(formula, points=12), "svg+xml", text)
            lines.append(f'<div style="padding:3px">{image}</div>')
        except ValueError:  # mathtext knows only part of LaTeX
            lines.append(markup.paragraph(text))
    look = "display:inline-block;background-color:white;color:black;padding:6px"
    yield f'<div style="{look}">{"".join(lines)}</div>'


def _tables(diagram: Diagram) -> Iterator[str]:
    axes = ((name, len(labels), markup.some(labels)) for name, labels in diagram.strata.items())
    yield from markup.table(["axis", "strata", "labels"], axes, len(diagram.strata))
    flows = ((x.name, x.source, x.target, x.rate, x.total, x.across) for x in diagram.drawn)
    head = ["flow", "from", "to", "rate per member", "total", "across"]
    values = (
        (name, diagram.defaults.get(name), ", ".join(diagram.axes_of(name)))
        for name in diagram.parameters
    )
    definitions, acts = diagram.definitions, diagram.interventions
    tables = [
        *markup.table(head, flows, len(diagram.drawn)),
        *markup.table(["definition", "expression"], definitions.items(), len(definitions)),
        *markup.table(["parameter", "default", "differs by"], values, len(diagram.parameters)),
        *markup.table(["intervention"], zip(map(described, acts)), len(acts)),
    ]
    yield from [markup.folded("Flows and parameters", tables)] if _is_small(diagram) else tables
