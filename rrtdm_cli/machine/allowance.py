"""How the mathematics asks for memory, without knowing the machine."""

from typing import Protocol


class Allowance(Protocol):
    @property
    def what(self) -> str:
        """What is being made, as a message would start."""

    def require(self, size: int) -> None:
        """Raises `InputError` if so many bytes are not free."""
