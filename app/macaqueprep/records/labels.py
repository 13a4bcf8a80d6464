"""Users' text as BIDS labels, which hold only letters and digits."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

_LONGEST = 40  # with the other entities, a file's name stays under 255 bytes


def as_label(text: str) -> str:
    """`scrambled faces` becomes `scrambledFaces`."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    first, *others = re.findall(r"[A-Za-z0-9]+", plain) or [""]
    label = first + "".join(word[0].upper() + word[1:] for word in others)
    return label if 0 < len(label) <= _LONGEST else _with_digest(label, text)


def distinct_labels(texts: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """A label for each text. No two differ in letter case alone, which some disks ignore."""
    labels = {text: as_label(text) for text in texts}
    counts = Counter(label.lower() for label in (*labels.values(), *reserved))
    return {
        text: label if counts[label.lower()] == 1 else _with_digest(label, text)
        for text, label in labels.items()
    }


def _with_digest(label: str, text: str) -> str:
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:6]
    return f"{label[:_LONGEST]}X{digest}"
