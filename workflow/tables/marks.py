"""What agencies write in a column of numbers besides numbers."""

import re

MISSING = frozenset(
    ["", *"na n/a n.a. #n/a <na> nan null none . .. ... … - -- – — (x) (na) (d) (s) n ** *** *****".split()]  # noqa: SIM905
)
# These may also be categories, so they mean a missing value only in a column that has numbers.
SUPPRESSION = re.compile(
    r"""(?ix)
    [\[(]? (?:
        (?:data\ |value\ |estimate\ )?
        (?:suppressed|withheld|masked|redacted|confidential|unreliable|unavailable|missing)
      | not\ (?:available|applicable|reported|published|calculated) | no\ data | insufficient\ data | too\ few(?:\ \w+)?
      | supp | dsu | lne | n\.?[rdpc]\.? | n/[rdc] | [xcsuf]
    ) [\])]?
    | [*†‡§^~:#]+ | -{3,} | \[[a-z]\] | (?:<=?|≤|less\ than|fewer\ than)\ ?\d{1,6}(?:[.,]\d{1,6})?\ ?%?
    """
)
# After a number. A letter that could be a unit, such as k, m or b, is no flag.
FLAG = re.compile(
    r"""(?ix)
    \ ?(?: (?P<letter>[uepr]) | [*†‡§^#!¹²³]+ | \([a-jln-z]\) | \[[a-z]{1,3}\]
      | [\[(]? (?:unreliable|unstable|provisional|preliminary|revised|estimated
                |low\ reliability|use\ with\ caution) [\])]?
    )$
    """
)
CENSUS_CODES = [-999999999, -888888888, -666666666, -555555555, -333333333, -222222222]
CONTROLLED_CODE, CONTROLLED_MARK = -555555555, "*****"  # in a margin of error: the estimate has no sampling error
UNCALCULATED = "#UNCALCULATED"  # stands for a formula whose result the workbook does not hold
SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|UNCALCULATED)")
NO_VALUE_LABEL = re.compile(
    r"(?i)\b(missing|refused|don'?t know|not (applicable|available|stated)|no answer|unknown|suppressed|n/a)\b"
)
