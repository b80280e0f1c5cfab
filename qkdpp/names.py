"""The rule for the names of links and runs, which also keeps them safe in topics and paths."""

import re

from qkdpp.errors import MalformedError, shown

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"
NAME_RULE = "must be 1 to 64 of letters, digits, '.', '_' and '-', starting with a letter or digit"

is_name = re.compile(NAME_PATTERN).fullmatch


def checked_name(field: str, value: object) -> str:
    if isinstance(value, str) and is_name(value):
        return value
    if value is None:
        raise MalformedError(f"{field} is missing")
    raise MalformedError(f"{field} is {shown(value)}, but {NAME_RULE}")
