"""`--slopes`, the flag by which `tpwd fit` runs this model."""

from tpwd_jax.cli.flags import Parsed, option_flag
from tpwd_jax.options import COMMON, EVERY_SLOPE


def terms(text: str) -> tuple[str, ...]:
    """Split at the commas that lie outside brackets and backticks."""
    names, depth, quoted = [""], 0, False
    for character in text:
        quoted ^= character == "`"
        depth += 0 if quoted else (character in "([{") - (character in ")]}")
        if character == "," and not (depth or quoted):
            names.append("")
        else:
            names[-1] += character
    return tuple(name.strip() for name in names)


slopes = option_flag(
    "slopes",
    "Which slopes differ by group: none, all, or these terms. Beyond the paper.",
    type=Parsed(terms, "a list of terms", **{word: word for word in (COMMON, EVERY_SLOPE)}),
    metavar="[common|group|TERM,...]",
)
