"""An HTML page that holds its own images and no script, and so works offline."""

import base64
import re
import struct
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

_WIDE = 1200  # pixels, from which a figure's labels would be too small at a phone's width


def page(title: str, sections: Mapping[str, Sequence[str]], opening: str = "") -> str:
    body = "\n".join(
        f"<section><h2>{name}</h2>\n{chr(10).join(parts)}</section>"
        for name, parts in sections.items()
        if parts
    )
    lead = f"{paragraph(opening)}\n" if opening else ""
    style = Path(__file__).with_name("report.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{escape(title)}</title><style>\n{style}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{lead}{body}\n</body></html>\n"
    )


def paragraph(text: str, kind: str = "") -> str:
    whole_dates = re.sub(r"\b\d{4}-\d\d-\d\d\b", r'<span class="date">\g<0></span>', escape(text))
    return f'<p class="{kind}">{whole_dates}</p>'


def bullets(texts: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ul>"


def scrolling(table: str) -> str:
    return f'<div class="table" tabindex="0">{table}</div>'


def folded(label: str, text: str) -> str:
    return f"<details><summary>{label}</summary><pre>{escape(text)}</pre></details>"


def image(content: bytes, kind: str, description: str, size: str = "") -> str:
    data = base64.b64encode(content).decode()
    return f'<img src="data:image/{kind};base64,{data}" alt="{escape(description)}"{size}>'


def captioned(png: bytes, caption: str) -> str:
    (pixels,) = struct.unpack(">I", png[16:20])
    shown = image(png, "png", caption, f' width="{pixels * 2 // 3}"')
    if pixels > _WIDE:
        shown = f'<div class="wide" tabindex="0">{shown}</div>'
    return f"<figure>{shown}<figcaption>{caption}</figcaption></figure>"
