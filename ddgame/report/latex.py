"""A sheet as a booktabs table."""

import re
import unicodedata

from ddgame.report.layout import Sheet

_SPECIAL = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row these two would be read as part of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon"
_GREEK += " phi chi psi omega"
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
for _name in [*_GREEK.split(), *_GREEK_CAPITALS.split()]:
    _case = "CAPITAL" if _name[0].isupper() else "SMALL"
    _SPECIAL[unicodedata.lookup(f"GREEK {_case} LETTER {_name.upper().replace('LAMBDA', 'LAMDA')}")] = f"$\\{_name}$"


def escape(text: str) -> str:
    return "".join(_SPECIAL.get(char, char if char.isprintable() else " ") for char in text)


def latex_table(sheet: Sheet) -> str:
    """A ``tabular`` to ``\\input``. It needs the booktabs package."""

    def line(cells: list[str]) -> str:
        numbers = (re.sub(r"(?<![\w)])-(?=\d)", "$-$", escape(cell)) for cell in cells[1:])
        return " & ".join([escape(cells[0]), *numbers]) + r" \\"

    lines = [f"% {' '.join(note.split())}" for note in (sheet.title, *sheet.notes)]
    lines += [rf"\begin{{tabular}}{{l{'r' * (len(sheet.header) - 1)}}}", r"\toprule", line(sheet.header)]
    for rows in filter(None, (sheet.rows, sheet.summary)):
        lines += [r"\midrule", *map(line, rows)]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])
