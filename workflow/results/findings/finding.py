"""What every rule yields."""

from dataclasses import dataclass


@dataclass
class Finding:
    title: str
    text: str
    advice: str
