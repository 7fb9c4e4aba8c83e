"""A person's word against the rules of TMS-EEG cleaning."""

import json
from dataclasses import asdict, dataclass, field

BY_HAND = "by hand"  # The reason that is given for what an override decided.


@dataclass(frozen=True)
class Verdict:
    """On one component. It is known by its map, since its number changes with all before it."""

    round: int
    weights: dict[str, float]  # By channel.
    remove: bool


@dataclass(frozen=True)
class Override:
    """What to remove from one block, or to keep, whatever the rules say. True means remove."""

    channels: dict[str, bool] = field(default_factory=dict)
    trials: dict[str, bool] = field(default_factory=dict)  # By the pulse's number, from "1".
    components: tuple[Verdict, ...] = ()


def read_overrides(text: str) -> dict[str, Override]:
    """Give a recording's overrides, by the fingerprints of their blocks."""
    return {
        key: Override(
            own["channels"], own["trials"], tuple(Verdict(**v) for v in own["components"])
        )
        for key, own in json.loads(text or "{}").items()
    }


def write_overrides(overrides: dict[str, Override]) -> str:
    return json.dumps({key: asdict(own) for key, own in overrides.items()}, sort_keys=True)
