"""Short text for long things."""

from collections.abc import Sequence

Terms = dict[str, float]
"""A weight for each name."""

_TERMS_LISTED = 6


def combination(terms: Terms) -> str:
    """Such as `x - 2 y`."""
    parts = [
        _term(name, weight) for name, weight in list(terms.items())[:_TERMS_LISTED]
    ]
    if len(terms) > _TERMS_LISTED:
        parts.append(f"+ ... ({len(terms):,} terms)")
    text = " ".join(parts) or "0"
    return "-" + text[2:] if text.startswith("- ") else text.removeprefix("+ ")


def _term(name: str, weight: float) -> str:
    sign = "-" if weight < 0 else "+"
    size = f"{abs(weight):.4g}"
    return f"{sign} {name}" if size == "1" else f"{sign} {size} {name}"


def first_few(items: Sequence[str], most: int) -> list[str]:
    rest = [f"and {len(items) - most:,} more"] if len(items) > most else []
    return [*items[:most], *rest]


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"
