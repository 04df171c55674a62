"""Which column a name means."""

import unicodedata
from collections.abc import Collection


def canonical(name: object) -> str:
    """A name as text, the same however its accents are composed."""
    return unicodedata.normalize("NFC", str(name))


def as_in_table(name: object, names: Collection[str]) -> str:
    """The name as the table spells it, if one column alone differs from it just in letter case."""
    if (name := canonical(name)) in names:
        return name
    alike = {known for known in names if known.casefold() == name.casefold()}
    return alike.pop() if len(alike) == 1 else name
