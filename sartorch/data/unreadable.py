"""The files of a data set that cannot be read. A few among many are left out, and named."""

from dataclasses import dataclass, field

from sartorch.errors import InputError

_NAMED = 5  # in a note


@dataclass
class Unreadable:
    """All subsets of a data set share one.

    Attributes:
        tolerated: How many may be left out.
        reasons: Why each was, by its name.
    """

    tolerated: int = 0
    reasons: dict[str, str] = field(default_factory=dict)

    @classmethod
    def among(cls, files: int, strict: bool) -> "Unreadable":
        """For a data set of so many files. With faults in over a tenth, the cause is hardly in the single files."""
        return cls(0 if strict else files // 10)

    def add(self, faults: dict[str, str]) -> None:
        """Leave these out too. If that makes too many, the first of them is raised."""
        self.reasons |= faults
        if faults and len(self.reasons) > self.tolerated:
            first, *others = self.reasons.values()
            more = f" {len(others)} more files cannot be read either." if others else ""
            raise InputError(f"{first}{more}")

    def notes(self) -> list[str]:
        """For the report and the terminal."""
        if not self.reasons:
            return []
        names = ", ".join(list(self.reasons)[:_NAMED]) + (" and more" if len(self.reasons) > _NAMED else "")
        return [
            f"{len(self.reasons)} files cannot be read, and are left out: {names}. {next(iter(self.reasons.values()))} "
            "data.strict=true makes that an error."
        ]
