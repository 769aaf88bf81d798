"""What every method is: a frozen set of parameters that can denoise one frame."""

from __future__ import annotations

import dataclasses
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeVar

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    Frame = NDArray[np.float32]

PRESETS = ("fast", "balanced", "best")
Presets = Mapping[str, Mapping[str, Any]]

Item = TypeVar("Item")
Result = TypeVar("Result")


class Runner(Protocol):
    """Runs a method's independent items of work, on however many threads."""

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item], share: float = 1.0
    ) -> Iterator[Result]:
        """Yield ``work(item)`` in the order of `items`, which are `share` of the frame's work."""


@dataclasses.dataclass(frozen=True)
class Part:
    """The runner for a method that is only `share` of the frame's work."""

    run: Runner
    share: float

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item], share: float = 1.0
    ) -> Iterator[Result]:
        return self.run.map(work, items, self.share * share)


@dataclasses.dataclass(frozen=True)
class Parameter:
    """The one declaration from which checks, forms, options and the reference page derive."""

    kind: type[int] | type[float]
    low: float
    high: float
    help: str


def parameter(kind: type[int] | type[float], low: float, high: float, help: str) -> Any:
    """Declare a field that is left to the preset, or to the noise level, while it is None."""
    return dataclasses.field(default=None, metadata={"declared": Parameter(kind, low, high, help)})


def presets(common: dict[str, Any], **own: dict[str, Any]) -> Presets:
    """Each preset's parameters: those in `common`, unless it has its own."""
    return {name: common | own[name] for name in PRESETS}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A way to group patches and a way to filter the groups."""

    name: ClassVar[str]
    title: ClassVar[str]
    summary: ClassVar[str]
    citation: ClassVar[str]
    doi: ClassVar[str]
    _doi_confirmed: ClassVar[bool] = True
    _presets: ClassVar[Presets]

    def __post_init__(self) -> None:
        for name, declared in parameters(type(self)).items():
            value = getattr(self, name)
            if value is None:
                continue
            whole = declared.kind is int
            wanted = (
                f"{self.title}'s {name} must be {'a whole number' if whole else 'a number'} "
                f"from {declared.low:g} to {declared.high:g}, or None for the preset's value"
            )
            if isinstance(value, bool) or not isinstance(
                value, numbers.Integral if whole else numbers.Real
            ):
                raise TypeError(f"{wanted}; got {value!r}.")
            if not declared.low <= float(value) <= declared.high:
                raise ValueError(f"{wanted}; got {value!r}.")
            object.__setattr__(self, name, int(float(value)) if whole else float(value))

    @abstractmethod
    def _denoise(self, frame: Frame, run: Runner) -> Frame:
        """Denoise a finite float32 frame, of any size, whose noise is white with variance 1.

        The parameters must have been filled from a preset.
        """


def filled(method: Method, preset: str) -> Method:
    """Fill the unset parameters from `preset`. Those that follow the noise level stay None."""
    unset = {k: v for k, v in method._presets[preset].items() if getattr(method, k) is None}
    return dataclasses.replace(method, **unset)


def cited_doi(method: Method | type[Method]) -> str:
    """The DOI to print beside the method's citation; empty if it is not known to be right."""
    return method.doi if method._doi_confirmed else ""


def reference(method: Method | type[Method]) -> str:
    """The method's paper, as it is to be cited."""
    return f"{method.citation} doi:{doi}" if (doi := cited_doi(method)) else method.citation


def apply(method: Method, frame: Frame, run: Runner) -> Frame:
    """What a `filled` method makes of a frame whose noise is white with variance 1."""
    return method._denoise(frame, run)


def parameters(method: type[Method]) -> dict[str, Parameter]:
    """The declared parameters of `method`, by name."""
    return {field.name: field.metadata["declared"] for field in dataclasses.fields(method)}
