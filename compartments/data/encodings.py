"""Works out a text file's encoding."""

import codecs
import io
import re
from itertools import islice

from compartments.data.table import Notes

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1252",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
    "cp1251",
    "cp1250",
    "cp1253",
    "cp1256",
]
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
GUESSED = "The file is not UTF-8, and was read as"


def decodable(content: bytes, expected: str, notes: Notes) -> tuple[bytes, str]:
    """The content, mended if need be, and its encoding.

    `expected` is text that the user has named, and so should be in the file.
    """
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content, encoding
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > len(content[:2000]) / 5:
        return content, "utf-16-be" if even > odd else "utf-16-le"
    if content.isascii() or _decodes(content, "utf-8"):
        return content, "utf-8-sig"
    lines = (line for line in io.BytesIO(content) if not line.isascii())
    sample = b"".join(islice(lines, 500))[:100_000]
    strays = len(re.findall(rb"[\x80-\xff]", _UTF8_LETTER.sub(b"", sample)))
    if len(_UTF8_LETTER.findall(sample)) >= 2 * strays:
        notes.add("The file is UTF-8 but for a few bytes, which were read as cp1252.")
        text = content.decode("utf-8", "surrogateescape")
        text = re.sub("[\udc80-\udcff]", lambda byte: _western(byte[0]), text)
        return text.encode(), "utf-8-sig"
    encoding = _code_page(content, sample, expected)
    notes.add(f"{GUESSED} {encoding}; encoding= names another.")
    return content, encoding


def _western(escaped: str) -> str:
    return escaped.encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _code_page(content: bytes, sample: bytes, expected: str) -> str:
    if named := [word for word in re.findall(r"\w+", expected) if not word.isascii()]:
        for page in _CODE_PAGES:
            spelt = (word.encode(page, "backslashreplace") in content for word in named[:20])
            if any(spelt) and _decodes(content, page):
                return page
    # Western text has an accent here and there; other scripts have whole words of such bytes.
    # The detector is asked only about those, as it often takes short Western text for another.
    if re.search(rb"(?:[\x80-\xff][\x40-\x7e]?){3}", sample):
        from charset_normalizer import from_bytes

        if best := from_bytes(sample, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "cp1252" if _decodes(content, "cp1252") else "latin-1"


def _decodes(content: bytes, encoding: str) -> bool:
    text = io.TextIOWrapper(io.BytesIO(content), encoding)
    try:
        while text.read(1 << 20):
            pass
    except UnicodeError:
        return False
    return True
