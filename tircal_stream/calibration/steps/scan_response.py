"""A mirror whose reflectance changes along the scan, and whose own emission makes up the rest."""

from msgspec import Struct
from msgspec.structs import replace

from tircal_stream.calibration.chain.transfer import Correction, Transfer


class ScanResponse(Correction, Struct, frozen=True):
    """It comes before every other correction, as the mirror does before the detector."""

    polynomial: tuple[float, ...] | None  # in the scan position, from -1 to 1

    def fold_into(self, transfer: Transfer) -> Transfer:
        assert transfer == Transfer()
        return replace(transfer, response=self.polynomial)
