"""What a column's header says that the column is."""

import re
from dataclasses import dataclass

# The first rule that fits decides. A header is searched in lower case, with its punctuation as spaces.
_KINDS = {
    "relative margin": r"\b(relative|rel) (margins? of error|moe)\b|\brmoe\b",
    "cv": r"\b(p?rse|cv|relative (standard|std) err(or)?s?|coefficients? of variation)\b",
    "moe": r"\b(margins? of error|margins?|moe\d*|half width)\b|^[a-z]+\d+[a-z]*( c\d+)? \d{3}p?m$",
    "se": r"\b(se|s e|sem|std ?err(or)?s?|standard errors?)\b",
    "var": r"\b(variances?|var)\b",
    "lower": r"\b(lower|low|lcl|lci|lb|ll)(ci)?\d*\b",
    "upper": r"\b(upper|high|ucl|uci|ub|ul)(ci)?\d*\b",
}
_PLUS_MINUS = re.compile(r"±|\+/-")
_LEVEL = re.compile(
    r"(?<![\d.])(68|80|85|90|95|99(?:\.\d)?)(?: ?(?:%|percent|per cent|pct)|(?= ?(?:ci|cl)\b))|(?:ci|cl|moe|lower"
    r"|upper)[ _]?(90|95|99)(?![\d.])"
)
_PERCENT = re.compile(r"%|\bper ?cent(age)?\b|\b(pct|prse)\b")
WORDS = {
    "relative margin": "margins of error as a share of the estimate",
    "cv": "relative standard errors",
    "moe": "margins of error",
    "se": "standard errors",
    "var": "variances",
    "lower": "lower confidence limits",
    "upper": "upper confidence limits",
}


@dataclass(frozen=True)
class Said:
    kind: str | None
    level: float | None
    percent: bool


def words_of(header: str) -> str:
    """'Reported_SE (%)' and 'reportedSE' as 'reported se'."""
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold()).strip()


def read_header(header: str) -> Said:
    text, words = header.casefold(), words_of(header.replace("MoE", "MOE"))
    kind = next((kind for kind, rule in _KINDS.items() if re.search(rule, words)), None)
    level = _LEVEL.search(text)
    return Said(
        kind or ("moe" if _PLUS_MINUS.search(text) else None),
        float(level[1] or level[2]) / 100 if level else None,
        bool(_PERCENT.search(_LEVEL.sub("", text).replace("_", " "))),
    )
