"""The base of every method: frozen, validated parameters that give a list of stages."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from engine.stage import StackStage, Stage


def parameter(default: Any, summary: str, allowed: Sequence[Any]) -> Any:
    """Declare a parameter. `allowed` lists its values or, for a float, gives the lowest and highest."""
    return field(default=default, metadata={"summary": summary, "allowed": allowed})


@dataclass(frozen=True)
class Method(ABC):
    """Subclasses declare their fields with `parameter`. A value that is not allowed raises ValueError."""

    summary: ClassVar[str]
    presets: ClassVar[Mapping[str, Mapping[str, Any]]]
    """For "fast", "default" and "best": the parameters that differ from the fields' defaults."""

    def __post_init__(self) -> None:
        for declared in fields(self):
            value, allowed = getattr(self, declared.name), declared.metadata["allowed"]
            if declared.type is float:
                valid, wanted = allowed[0] <= value <= allowed[1], f"from {allowed[0]:g} to {allowed[1]:g}"
            elif isinstance(allowed, range) and allowed.step == 1:
                valid, wanted = value in allowed, f"from {allowed[0]} to {allowed[-1]}"
            else:
                valid, wanted = value in allowed, "one of " + ", ".join(map(str, allowed))
            if not valid:
                raise ValueError(f"{declared.name} must be {wanted}, not {value!r}")

    @classmethod
    def from_preset(cls, preset: str, given: Mapping[str, Any]) -> "Method":
        """What is given wins over the preset."""
        return cls(**{**cls.presets[preset], **given})

    @abstractmethod
    def stages(self) -> Sequence[Stage]:
        """The passes to run, in order. The last one's estimate is the result."""

    def stack_stages(self, depth: int) -> Sequence[StackStage]:
        """The passes that work across a stack of so many planes. Without them, bands stay apart too."""
        return ()

    def line_stages(self) -> Sequence[Stage]:
        """The passes for a plane that is only a row or a column, if `stages` cannot denoise one."""
        return ()
