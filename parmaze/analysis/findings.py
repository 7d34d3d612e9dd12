"""What the analysis of one run, or of one stage, yields."""

from dataclasses import dataclass, field
from typing import Any

from parmaze.arrays import Array


@dataclass
class Findings:
    numbers: dict[str, Any] = field(default_factory=dict)
    """None stands for a quantity that this run cannot give, and a note says why."""
    tables: dict[str, dict[str, Array]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def give(self, key: str, value: float | None, error: float | None) -> None:
        self.numbers |= {key: value, f"{key}_error": error}

    def refuse(self, key: str, note: str | None = None) -> None:
        self.give(key, None, None)
        self.notes += [note] if note else []
