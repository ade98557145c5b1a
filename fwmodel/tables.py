"""Rows of strings as aligned text and as HTML."""

import html
from collections.abc import Collection, Sequence
from itertools import zip_longest

Rows = Sequence[Sequence[str]]


def printable(text: str) -> str:
    """A name with a line break or a terminal's escape code in it shows those as Python would write them."""
    return "".join(mark if mark.isprintable() else repr(mark)[1:-1] for mark in text)


def aligned(rows: Rows, right: Collection[int] = (), indent: str = "") -> list[str]:
    """One line for each row. The columns numbered in `right` are flush right."""
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip_longest(*rows, fillvalue="")]

    def padded(column: int, cell: str) -> str:
        return cell.rjust(widths[column]) if column in right else cell.ljust(widths[column])

    return [(indent + "  ".join(padded(*cell) for cell in enumerate(row))).rstrip() for row in rows]


def escaped(text: str) -> str:
    """Text that neither the browser nor a notebook's typesetter will interpret."""
    return html.escape(printable(text)).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def html_table(rows: Rows, header: Sequence[str] = (), right: Collection[int] = ()) -> str:
    """The cells are HTML already."""

    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ("right" if column in right else "left" for column in range(len(cells)))
        parts = (f'<{tag} style="text-align:{side}">{cell}</{tag}>' for side, cell in zip(sides, cells))
        return f"<tr>{''.join(parts)}</tr>"

    lines = [line("th", header)] * bool(header) + [line("td", row) for row in rows]
    return "\n".join(['<table style="margin-left:0">', *lines, "</table>"])


def number(value: float | None, style: str) -> str:
    return "-" if value is None or value != value else format(value, style)


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"
