"""Text from packets and files, made safe to show."""


def escaped(text: str) -> str:
    """With each character that is not printable, a line's end too, written as Python would escape it."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
