"""Telling how the bytes of a text file are to be read."""

import codecs
import re
from dataclasses import dataclass

_N_SAMPLED_BYTES = 20_000
_WORD = re.compile(rb"[^\x00-\x2f\x3a-\x3f]+")  # these bytes are never half of a character
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WESTERN_LETTERS = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœ"
_WESTERN_SIGNS = "\xa0°±²³µ\xd7€£§©®«»…\u2018\u2019\u201c\u201d\u2013\u2014"
# A few labels are too little for statistics alone. So a code page is a candidate only if it reads
# them as everyday characters: the first level of its national standard, or its own alphabet.
_EVERYDAY_BYTES = {
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1\xa4-\xc6][\x40-\x7e\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
    "euc_jp": rb"[\xa1\xa4\xa5\xb0-\xcf][\xa1-\xfe]",
    "cp949": rb"[\xa1\xb0-\xc8][\xa1-\xfe]",
}
_CYRILLIC = "[\u0430-\u045f\u0491]+"
_ALPHABETS = {
    "cp1251": _CYRILLIC,
    "koi8_r": _CYRILLIC,
    "cp866": _CYRILLIC,
    "cp1253": "[\u03ac-\u03ce]+",
    "cp1250": "(?=.*[a-z])[a-z\xdf-\u017e]+",
}
_NAMES = {
    "gb18030": "Simplified Chinese (GBK)",
    "cp950": "Traditional Chinese (Big5)",
    "cp932": "Japanese (Shift JIS)",
    "euc_jp": "Japanese (EUC-JP)",
    "cp949": "Korean (EUC-KR)",
    "cp1251": "Cyrillic (Windows-1251)",
    "koi8_r": "Cyrillic (KOI8-R)",
    "cp866": "Cyrillic (DOS 866)",
    "cp1253": "Greek (Windows-1253)",
    "cp1250": "Central European (Windows-1250)",
    "cp1252": "Western European (Windows-1252)",
}


@dataclass(frozen=True)
class Decoded:
    text: str
    guess: str | None = None  # how it was read, if that is not certain


def decode(content: bytes) -> Decoded:
    """UTF-8, UTF-16 and Western European text are certain. Any other reading is a guess."""
    if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return Decoded(content.decode("utf-16", errors="replace"))
    if b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
        return Decoded(content.decode(encoding, errors="replace"))
    text = content.decode("utf-8-sig", errors="surrogateescape")
    if not (stray := _STRAY_BYTE.search(text)):
        return Decoded(text)
    if content.startswith(codecs.BOM_UTF8) or _is_mostly_utf8(text):
        line = text.count("\n", 0, stray.start()) + 1
        guess = f"UTF-8, with each stray byte as \ufffd (the first is in line {line})"
        return Decoded(content.decode("utf-8-sig", errors="replace"), guess)
    words = _foreign_words(content)
    if all(map(_is_western, words)):
        return Decoded(content.decode("cp1252", errors="replace"))
    encoding = _likeliest_code_page(words)
    example = words[0].decode(encoding, errors="replace")[:20]
    guess = f"{_NAMES[encoding]}, which gives words such as {example!r}"
    return Decoded(content.decode(encoding, errors="replace"), guess)


def _is_mostly_utf8(text: str) -> bool:
    """A code page's bytes form some valid UTF-8 by chance, but leave stray ones in most words."""
    words = [word for word in text.split() if not word.isascii()]
    n_broken = sum(bool(_STRAY_BYTE.search(word)) for word in words)
    n_stray_bytes = len(_STRAY_BYTE.findall(text))
    has_sound_part = len(text) - len(text.encode("ascii", "ignore")) > n_stray_bytes
    return (
        has_sound_part
        and n_stray_bytes <= max(1, len(words) - n_broken)
        and (n_stray_bytes == 1 or 2 * n_broken <= len(words))
    )


def _foreign_words(content: bytes) -> list[bytes]:
    """The different words that are not plain ASCII, which alone tell of the code page."""
    start = re.search(rb"[\x80-\xff]", content)
    first = max(start.start() - 100, 0) if start else 0
    sample = content[first : first + _N_SAMPLED_BYTES]
    words = _WORD.findall(sample)
    if len(sample) == _N_SAMPLED_BYTES and len(words) > 1 and sample.endswith(words[-1]):
        words.pop()  # it may end in half a character
    return list(dict.fromkeys(word for word in words if not word.isascii()))


def _is_western(word: bytes) -> bool:
    """Western words have their accents among plain letters. Other scripts come in runs."""
    text = word.decode("cp1252", errors="replace")
    foreign = [letter for letter in text.lower() if not letter.isascii()]
    if not set(foreign) <= set(_WESTERN_LETTERS + _WESTERN_SIGNS):
        return False
    if re.search(r"[^\0-\x7f]{3}|[A-Za-z][²³£§©®«»][A-Za-z]", text):
        return False
    return len(foreign) == 1 or len(foreign) < len(text)


def _likeliest_code_page(words: list[bytes]) -> str:
    from charset_normalizer import from_bytes  # seldom needed

    sample = b" ".join(words)
    candidates = [
        name for name, pattern in _EVERYDAY_BYTES.items() if re.sub(pattern, b"", sample).isascii()
    ]
    spelt = [name for name in _ALPHABETS if _is_spelt_in(name, sample)]
    # Lower case in one Cyrillic code page is upper case in the other.
    candidates += [name for name in spelt if not sample.decode(name).isupper()] or spelt
    if not candidates and not re.search(rb"[\x80-\xff]{2}", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=candidates or list(_NAMES), threshold=1.0).best()
    return best.encoding if best and best.encoding in _NAMES else "cp1252"


def _is_spelt_in(encoding: str, sample: bytes) -> bool:
    try:
        text = sample.decode(encoding)
    except UnicodeDecodeError:
        return False
    words = re.findall(r"(?:[A-Za-z]|[^\0-\x7f\xa0«»№…\u2013\u2014])+", text)
    return all(
        re.fullmatch(_ALPHABETS[encoding], word.lower())
        and (word.islower() or word.isupper() or word.istitle())
        for word in words
        if not word.isascii()
    )
