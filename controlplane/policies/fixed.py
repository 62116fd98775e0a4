"""One idle timeout for every rule, as most controllers ship."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from controlplane import Miss, Policy


@dataclass
class Fixed(Policy):
    timeout: Annotated[float, Field(ge=0.001)] = 10.0
    """In seconds."""

    def timeout_s(self, miss: Miss) -> float:
        return self.timeout
