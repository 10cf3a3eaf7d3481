"""The pieces of an LP file's formulas. What is a name depends on who wrote the file."""

import re

_NUMBER = rb"(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+"
_SIGNS = rb"\s*+((?:[-+]\s*+)*+)"
_VALUE = rb"%b(%b|(?i:inf(?:inity)?+)(?![^\s<>=]))" % (_SIGNS, _NUMBER)
_RELATION = rb"\s*+(<=?+|=<|>=?+|=>|==?+)"
# Within brackets, as in flow[north-east,3], a name may have any letters.
_LETTERS = rb"(?:[^\s:<>=+\-*^\[\]]++|\[[^\s\[\]]*+\])*+"
_NO_NUMBER = rb"(?!%b(?!\S))" % _NUMBER

LABEL = re.compile(rb"\s*+([^\s:<>=]++)[ \t]*+:(?!:)")
CLOSING = re.compile(rb"\s*+\](?:\s*+/\s*+(%b))?+" % _NUMBER)
LEFT = re.compile(_VALUE + _RELATION)
RIGHT = re.compile(_RELATION + _VALUE)
END_OF_ROW = re.compile(rb"[ \t]*+(?:\n|\Z)|[ \t]++[^\s:<>=]++[ \t]*+:")
LAST_VALUE = re.compile(rb"%b(?:%b)" % (_VALUE, END_OF_ROW.pattern))
BLANK = re.compile(rb"\s*+\Z")
WORD = re.compile(rb"\S++")


class Dialect:
    """CPLEX's, unless a comment names a writer that passes on the names of an MPS file."""

    def __init__(self, first_lines: bytes) -> None:
        # Gurobi parts words by blanks alone, so a-b is a name, and a lone number may be one.
        self.is_gurobis = b"\\ LP format - for model browsing" in first_lines
        name, number = rb"[^\s\d.,:<>=+\-*^\[\]/]" + _LETTERS, _NUMBER
        if self.is_gurobis:
            name, number = _NO_NUMBER + rb"[^\s:<>=+\-*^\[\]]\S*+(?<!:)", _NUMBER + rb"(?!\S)"
        elif first_lines.startswith(b"\\ File written by HiGHS"):
            name = _NO_NUMBER + rb"[^\s:<>=+\-*^\[\]]" + _LETTERS
        factor = rb"%b(?:(%b)\s*+(?:\*\s*+)?+)?+" % (_SIGNS, number)
        power = rb"\s*+(?:\^\s*+2(?:\.0*+)?+(?![\d.])|\*\s*+(%b))" % name
        self.name = re.compile(name)
        self.term = re.compile(rb"%b(?:(%b)|(\[))?+" % (factor, name))
        self.product = re.compile(rb"%b(%b)%b" % (factor, name, power))
        self.bounded = re.compile(rb"\s*+(%b)(?:[ \t]++((?i:free))(?!\S))?+" % name)
