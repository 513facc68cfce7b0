"""What the format must say of a kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from sthybrid.core.arc import Arc
from sthybrid.core.claims import Claim
from sthybrid.core.model import Model
from sthybrid.core.run import Run
from sthybrid.runs.arrays import Arrays

if TYPE_CHECKING:
    from sthybrid.tracking.proofs.certify import Certificate


M = TypeVar("M", bound=Model)
R = TypeVar("R", bound=Run)
Data = dict[str, Any]  # a JSON object


class KindFormat(ABC, Generic[M, R]):
    """The order in which keys and arrays are written is part of the format."""

    @abstractmethod
    def write_model(self, model: M) -> Data:
        """What follows the name, the file, the state, the parameters and the settings."""

    def read_numbers(self, data: Data) -> dict[str, Any]:
        """The model's other tables of numbers. Each name is an attribute, and a keyword of `replace`."""
        return {}

    @abstractmethod
    def read_outline(self, data: Data, numbers: dict[str, Any]) -> M:
        """A model that was built in Python, with stand-ins for its functions. `numbers` are its keywords."""

    @abstractmethod
    def write_result(self, result: R, arrays: Arrays) -> Data:
        """The result as JSON data. Its arrays are added to `arrays`."""

    @abstractmethod
    def read_result(self, data: Data, arrays: Arrays, shared: dict[str, Any]) -> R:
        """`shared` has the model, and the other fields that are stored outside `data`."""

    def claims(self, result: R) -> Sequence[Claim]:
        """Those whose curves are saved."""
        return ()

    def outputs(self, result: R) -> Arc | None:
        """The arc of the state and the outputs, if only the model's functions could give it again."""
        return None

    def reconciled(self, certificate: "Certificate", result: R) -> "Certificate | None":
        """The certificate as far as the run bears it out, or None for a kind that takes none."""
        return None
