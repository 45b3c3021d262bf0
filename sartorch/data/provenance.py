"""What a data set was read from: the hash that identifies it, and the files that could not be read."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

from sartorch.errors import InputError

FINGERPRINT_DIGITS = 16  #: of a data set's digest; model files hold it, so it cannot change


def digest(value: Any, digits: int) -> str:
    """Return the first hexadecimal ``digits`` of the SHA-256 of how Python prints ``value``."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:digits]


_NAMED = 5  # in a note


@dataclass
class Unreadable:
    """The files of a data set that cannot be read and are left out. All its subsets share one.

    Attributes:
        tolerated: How many may be left out.
        reasons: Each one's error, by its name.
    """

    tolerated: int = 0
    reasons: dict[str, str] = field(default_factory=dict)

    @classmethod
    def among(cls, files: int, strict: bool) -> "Unreadable":
        """Tolerate a tenth of so many files. If more fail, the cause is hardly in the single files."""
        return cls(0 if strict else files // 10)

    def add(self, faults: dict[str, str]) -> None:
        """Leave these files out too. If that makes too many, raise the error of the first."""
        self.reasons |= faults
        if faults and len(self.reasons) > self.tolerated:
            first, *others = self.reasons.values()
            more = f" {len(others)} more files cannot be read either." if others else ""
            raise InputError(f"{first}{more}")

    def notes(self) -> list[str]:
        """Return a note that names the files for the report and the terminal, if there are any."""
        if not self.reasons:
            return []
        names = ", ".join(list(self.reasons)[:_NAMED]) + (" and more" if len(self.reasons) > _NAMED else "")
        return [
            f"{len(self.reasons)} files cannot be read, and are left out: {names}. {next(iter(self.reasons.values()))} "
            "data.strict=true makes that an error."
        ]
