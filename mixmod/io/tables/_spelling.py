"""How numbers, dates and missing values are spelled. The patterns work in Python and in Arrow."""

import re

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "?", "#N/A", "<NA>", "NULL")
# These are missing among numbers, but may be real levels among words.
MISSING_NUMBER = (
    "-",
    "--",
    "–",
    "—",
    ".",
    "..",
    "na",
    "Na",
    "Nan",
    "N/a",
    "n.a.",
    "N.A.",
    "null",
    "Null",
    "\\N",
)
# What a spreadsheet shows for a formula that failed: in English, then in German, French and Spanish.
ERRORS = (
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!"),
    *("#WERT!", "#BEZUG!", "#ZAHL!", "#NV", "#VALEUR!", "#NOMBRE!", "#¡DIV/0!", "#¡VALOR!", "#¡REF!"),
)
TRUE, FALSE = ("TRUE", "True", "true"), ("FALSE", "False", "false")

GROUPING = " '’\u00a0\u202f\u2009"
CURRENCY = "$€£¥₹"


def _number(point: str, thousands: str) -> str:
    threes = rf"[1-9]\d{{0,2}}(?:[{thousands}{GROUPING}]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    digits = rf"(?:(?:{threes}|{indian}|\d+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+−]?\d+)?"
    return rf"[-+−]?(?:{digits}|(?i:inf|infinity))"


NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
ANY_NUMBER = f"(?:{NUMBER['.']}|{NUMBER[',']})"
# A number with a currency sign, a percent sign, or a unit after a space.
UNIT_BEFORE = rf"[{CURRENCY}] ?"
UNIT_AFTER = rf"(?:[ \xa0]?[%{CURRENCY}]|[ \xa0][A-Za-zµ°][A-Za-zµ°/²³]{{0,5}})"
QUANTITY = rf"(?:[-−]?{UNIT_BEFORE})?{ANY_NUMBER}{UNIT_AFTER}?"

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|[-+]\d\d:?\d\d))?"
YEAR_FIRST = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}"
YEAR_LAST = r"\d{1,2}[-/]\d{1,2}[-/](?:\d{4}|\d\d)|\d{1,2}\.\d{1,2}\.\d{4}|\d\d\.\d\d\.\d\d"
MONTH_NAMED = rf"\d{{1,2}}[- ]{_MONTH}[- ](?:\d{{4}}|\d\d)|{_MONTH} \d{{1,2}},? \d{{4}}"
DATE = rf"(?:{YEAR_FIRST}|{YEAR_LAST}|{MONTH_NAMED})(?:[T ]{TIME})?"

_ABSENT = frozenset((*MISSING, *MISSING_NUMBER, *ERRORS))
_VALUE = re.compile(
    rf"(?:[-−]?{UNIT_BEFORE})?{ANY_NUMBER}(?: ?[%{CURRENCY}])?|{DATE}|(?i:true|false)", re.ASCII
)


def is_value(cell: str) -> bool:
    """Whether a cell is a number, date or boolean, which column names rarely are."""
    return _VALUE.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    return cell not in _ABSENT and not is_value(cell)
