"""The files that a case names. They are read once, so that a result can keep exactly what was solved."""

from dataclasses import dataclass, field
from pathlib import Path

from decomposition.text import decode, read_bytes


@dataclass(frozen=True)
class InputFile:
    """``place`` is how errors name the file; ``name`` is what its copy in a result is called."""

    place: str
    name: str
    content: bytes = field(repr=False)

    @staticmethod
    def read(path: Path) -> "InputFile":
        return InputFile(str(path), path.name, read_bytes(path))

    def text(self) -> str:
        return decode(self.content, self.place)
