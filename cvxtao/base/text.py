"""Shows users' text and figures in messages."""


def printable(text: str, limit: int) -> str:
    """Put text on one line of about this length, without characters that control a terminal."""
    text = " ".join(text.split())
    if len(text) > limit:
        text = f"{text[: limit // 2]} ... {text[5 - limit // 2 :]}"
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def percent(share: float) -> str:
    """Show a share in percent, to three digits and with no exponent unless it is tiny."""
    return f"{share:,.0%}" if abs(share) >= 9.99 else f"{100 * share:.3g}%"


def listed(names: list[str], most: int) -> str:
    """Join some names with commas and "and". Beyond so many, only count them."""
    shown = names[:most] + [f"{len(names) - most:,} more"] * (len(names) > most)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def abbreviated(names: list[str]) -> list[str]:
    """Return the shortest beginnings of one length that tell some names apart, in capitals."""
    for length in range(1, 31):
        if len({name[:length].upper() for name in names}) == len(names):
            return [name[:length].upper() or "x" for name in names]
    return names
