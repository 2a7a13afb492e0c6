"""Names and texts within SQL. It needs no PySpark, so that flags can be checked without it."""


def quoted(name: str) -> str:
    """A name that Spark takes literally, dots and all."""
    return "`" + name.replace("`", "``") + "`"


def literal(text: str) -> str:
    """SQL for this text, whatever the session's rules for quotes and backslashes."""
    return f"CAST(X'{text.encode().hex()}' AS STRING)"
