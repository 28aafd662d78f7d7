"""Decoding the bytes of a text file, whose encoding may be unknown."""

from __future__ import annotations

import codecs
import re

from pyomoed.errors import DataError, quoted, warn

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "cp950"]
_CODE_PAGES += ["cp850", "mac_roman"]
# The Windows code pages agree on these, so a file with nothing else outside ASCII leaves no doubt.
_SYMBOLS = frozenset("µ°±·²³‰\u00a0\u2013\u2014")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def decode(content: bytes, encoding: str | None) -> str:
    """The text of a file, with `\\n` for every kind of line end."""
    encoding = encoding or _evident_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"encoding={encoding!r} is not a text encoding that Python knows.") from None
    except UnicodeDecodeError as error:
        encoding = encoding or ("utf-8" if _is_mostly_utf8(content) else None)
        if encoding:
            line = len((content[: error.start].decode(encoding, "replace") + "x").splitlines())
            raise DataError(
                f"line {line}: the bytes {content[error.start : error.end]!r} are not valid {encoding}. "
                "The file is damaged, or needs another encoding=, such as 'cp1252'."
            ) from None
        text = _from_code_page(content)
    # Loggers pad with NUL, and DOS programs end with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x00\x1a\r\n")
    # Without the look behind, a long run of CR would be searched for an LF again from each of its characters.
    text = re.sub(r"(?<!\r)\r+\n", "\n", text).replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise DataError(
            f"line {line} holds the control character {control[0]!r}, so this is not a text table or an "
            "xlsx workbook. If it is text, pass encoding=."
        )
    return text


def _evident_encoding(content: bytes) -> str | None:
    """The encoding that a byte order mark or a pattern of zero bytes shows, if there is one."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 have a zero in every other byte.
    head = content[:4096].rstrip(b"\0")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_mostly_utf8(content: bytes) -> bool:
    """Code pages rarely form valid UTF-8, so a file that mostly does has been damaged or pieced together."""
    text = content.decode("utf-8", "replace")
    faults = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - faults > 2 * faults


def _from_code_page(content: bytes) -> str:
    """Text in a code page. The choice can change names and labels but no number, so a warning is enough."""
    western = content.decode("cp1252", "replace")
    if _CONTROL.search(western.rstrip("\0")) or all(c.isascii() or c in _SYMBOLS for c in set(western)):
        return western

    from charset_normalizer import from_bytes

    lines = content.splitlines()
    telling = [number for number, line in enumerate(lines) if not line.isascii()]
    sample = b"\n".join(lines[number] for number in telling[:200])
    matches = from_bytes(sample, cp_isolation=_CODE_PAGES)
    best = matches.best()
    # A few accented letters among plain ones are too little for statistics, and are most often Western.
    sparse = "\ufffd" not in western and not re.search(rb"[\x80-\xff]{3}", sample)
    encoding = "cp1252" if sparse or best is None else best.encoding
    shown = lines[telling[0]].decode(encoding, "replace")
    warn(
        f"The file is not UTF-8 and names no encoding. Read as {encoding}, line {telling[0] + 1} is "
        f"{quoted(shown)}. Pass encoding={encoding!r} to confirm this, or another encoding to correct it."
    )
    return content.decode(encoding, "replace")
