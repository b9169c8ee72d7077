"""One line of the doctor's report."""

from typing import NamedTuple


class Finding(NamedTuple):
    """What would make a run fail or go wrong is not a finding: it raises a ParspecError."""

    part: str
    text: str
    advice: str = ""

    def __str__(self) -> str:
        line = f"{'note' if self.advice else 'ok':5}{self.part:8}{self.text}"
        return line + (f"\n{'':13}{self.advice}" if self.advice else "")
