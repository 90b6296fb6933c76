"""What a study may say about a database: its address, and a query that only reads."""

import re
from typing import Literal
from urllib.parse import quote, unquote

PERIOD = "{period}"
Engine = Literal["postgresql", "odbc", "sqlite"]

URL = re.compile(r"([A-Za-z][\w.-]+)(\+\w+)?://(.*)", re.DOTALL)
# After a colon in a URL, or as a setting: in braces for ODBC, in quotes for PostgreSQL, or bare.
PASSWORDS = (
    r"://[^:/]*:([^?]*|[^=]*)@",
    r"(?i)(?:password|pwd|secret|token)\s*=\s*\{((?:[^}]|\}\})*)\}",
    r"(?i)(?:password|pwd|secret|token)\s*=\s*'((?:[^'\\]|\\.)*)'",
    r"(?i)(?:password|pwd|secret|token)\s*=\s*([^;]*)",
)


def engine_of(address: str) -> Engine:
    """Raises ValueError, which never quotes the address, as that may hold a password."""
    url = URL.fullmatch(address)
    if url and url[1].lower() in ("postgresql", "postgres"):
        return "postgresql"
    if url and url[1].lower() == "sqlite":
        return "sqlite"
    if not url and re.search(r"(?i)(^|;)\s*(driver|dsn|filedsn)\s*=", address):
        return "odbc"
    if not url and ";" not in address and re.search(r"(^|\s)(host|dbname|service)\s*=", address):
        return "postgresql"
    if "://" in address or "@" in address or (("=" in address) and passwords_in(address)) or ";" in address:
        raise ValueError(
            'the address is of no known form. Write "postgresql://user@host/name", the path of a SQLite '
            'file, or for any other server an ODBC string, such as "DSN=name" or "Driver={...};Server=...".'
        )
    return "sqlite"


def passwords_in(address: str) -> list[str]:
    return [found for pattern in PASSWORDS for found in re.findall(pattern, address) if found]


def without_passwords(text: str, address: str) -> str:
    """A driver that misreads an address may quote a password in pieces, so those go too."""
    secrets = {address} if passwords_in(address) else set()
    for password in passwords_in(address):
        first, *others = re.split(r"[\s@/:?#&;=\[\]{}']+", password)
        secrets |= {password, unquote(password), quote(password, safe=""), first}
        secrets |= {piece for piece in others if len(piece) > 2}
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = re.sub(rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])", "***", text)
    return text


COMMENT = r"--[^\n]*|/\*.*?\*/"
# Text and names, as standard SQL, PostgreSQL, MySQL and SQL Server quote them.
QUOTED = r"""(?<!\w)[Ee]'(?:[^'\\]|\\.|'')*'|'(?:[^']|'')*'|"(?:[^"]|"")*"|`[^`]*`|\[[\w ]+\]|\$\$.*?\$\$"""
TOKEN = re.compile(
    rf"(?P<comment>{COMMENT})|(?P<quoted>{QUOTED})|{re.escape(PERIOD)}|[\w.@#]+|\s+|.", re.DOTALL
)
OPENINGS = ("select", "with", "values", "from", "table")
# SQL Server needs no semicolon between statements, so these are looked for throughout.
WRITING = frozenset(
    "insert update delete merge into create alter drop truncate grant revoke commit exec execute".split()  # noqa: SIM905
)
# MySQL has functions of these names.
ALSO_FUNCTIONS = ("insert", "truncate")


def tokens_of(query: str) -> list[str]:
    """The query in pieces that join up to it again, without its comments and any closing semicolon."""
    tokens = [" " if found["comment"] else found[0] for found in TOKEN.finditer(query)]
    while tokens and (tokens[-1].isspace() or tokens[-1] == ";"):
        tokens.pop()
    return [PERIOD if token == f"'{PERIOD}'" else token for token in tokens]


def words_of(query: str) -> list[str]:
    return [token.lower() for token in tokens_of(query) if not token.isspace()]


def only_reading(query: str) -> str:
    """Catch mistakes before any server is asked. The transaction is what stops a function that writes."""
    words = words_of(query)
    if ";" in words:
        raise ValueError("it has several statements. Give one SELECT, with any earlier steps in a WITH.")
    for word, following in zip(words, [*words[1:], ""], strict=False):
        if word in WRITING and not (word in ALSO_FUNCTIONS and following == "("):
            raise ValueError(
                f"a query may only read, and this has {word.upper()}. If that is a name, put it in quotes."
            )
        if PERIOD in word and word != PERIOD:
            raise ValueError(
                f"{PERIOD} is a parameter, so it cannot be inside quotes. Join it to the text, as in "
                f"{PERIOD} || '-01-01'."
            )
    if next((word for word in words if word != "("), "") not in OPENINGS:
        raise ValueError("a query may only read, so it must begin with SELECT or WITH.")
    return query


def around_periods(query: str) -> list[str]:
    """The text before, between and after the places where the period goes."""
    pieces = [""]
    for token in tokens_of(query):
        if token == PERIOD:
            pieces.append("")
        else:
            pieces[-1] += token
    return pieces
