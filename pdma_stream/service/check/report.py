"""What a check has found."""

from dataclasses import dataclass, field


@dataclass
class Report:
    lines: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    """What would keep a worker from starting, or from running."""

    def say(self, text: str) -> None:
        self.lines.append(text)

    def warn(self, text: str) -> None:
        self.lines.append(f"Warning: {text}.")

    def fail(self, text: str) -> None:
        self.faults.append(text)
        self.lines.append(f"Fault: {text}.")
