"""An offset that changes along the scan, as when the mirror's own emission does."""

from msgspec import Struct

from tircal_stream.calibration.chain.transfer import Correction, Transfer


class ColumnOffset(Correction, Struct, frozen=True):
    start: float  # radiance, at the first column
    per_column: float

    def fold_into(self, transfer: Transfer) -> Transfer:
        return transfer.plus(self.start, self.per_column)
