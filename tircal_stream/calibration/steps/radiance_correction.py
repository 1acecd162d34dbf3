"""The vicarious correction: a line or a parabola that ties the radiance to a reference."""

from msgspec import Struct

from tircal_stream.calibration.chain.transfer import Correction, Quadratic, Transfer


class RadianceCorrection(Correction, Struct, frozen=True):
    curve: Quadratic

    def fold_into(self, transfer: Transfer) -> Transfer:
        return transfer.followed_by(self.curve)

    def renewed(self, offset: float, gain: float) -> "RadianceCorrection":
        """This and then a line, as one. It comes last, so a line fitted to a product fits here."""
        return RadianceCorrection(Transfer(curve=self.curve).followed_by((offset, gain, 0.0)).curve)
