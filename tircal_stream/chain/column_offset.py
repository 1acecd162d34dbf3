"""An offset that changes along the scan, as when the mirror's own emission does."""

from dataclasses import dataclass

from tircal_stream.chain.transfer import Correction, Transfer


@dataclass(frozen=True)
class ColumnOffset(Correction):
    start: float  # radiance, at the first column
    per_column: float

    def fold_into(self, transfer: Transfer) -> Transfer:
        return transfer.plus(self.start, self.per_column)
