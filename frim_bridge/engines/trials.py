"""What came of trying an engine on a tiny problem."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Trial:
    """`fault` is None if the engine works, and else has the reason and the remedy.

    An engine that is not `installed` is passed over quietly. `versions` are those of a working one's software.
    """

    fault: str | None = None
    installed: bool = True
    versions: dict[str, str] = field(default_factory=dict)

    @classmethod
    def absent(cls, fault: str) -> "Trial":
        return cls(fault, installed=False)
