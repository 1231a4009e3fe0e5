"""A formula as an SVG picture. matplotlib's `math_to_image` parses it twice, and makes a figure."""

from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}
_MARGIN = 0.5  # points; an italic letter may lean out of its box


def formula_svg(latex: str, points: float) -> bytes:
    """Outlines, which need no font. Raises ValueError for LaTeX that mathtext does not know."""
    text, font = f"${latex}$", FontProperties(size=points, math_fontfamily="cm")
    width, height, depth = text_to_path.get_text_width_height_descent(text, font, ismath=True)
    vertices, codes = text_to_path.get_text_path(font, text, ismath=True)
    steps = "".join(
        _COMMANDS[code] + " ".join(f"{x:.1f}" for x in corners) if code in _COMMANDS else "Z"
        for corners, code in Path(vertices, codes).iter_segments(simplify=False)
    )
    scale, baseline = points / text_to_path.FONT_SCALE, _MARGIN + height - depth
    width, height = width + 2 * _MARGIN, height + 2 * _MARGIN
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:.2f}pt" height="{height:.2f}pt" '
        f'viewBox="0 0 {width:.2f} {height:.2f}"><path d="{steps}" '
        f'transform="matrix({scale:g} 0 0 {-scale:g} {_MARGIN} {baseline:.2f})"/></svg>'
    ).encode()
