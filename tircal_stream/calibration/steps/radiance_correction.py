"""The vicarious correction: a line or a parabola that ties the radiance to a reference."""

from msgspec import Struct

from tircal_stream.calibration.chain.transfer import Quadratic, Transfer


class RadianceCorrection(Struct, frozen=True):
    curve: Quadratic

    def renewed(self, offset: float, gain: float) -> "RadianceCorrection":
        """This and then a line, as one. It comes last, so a line fitted to a product fits here."""
        return RadianceCorrection(Transfer(curve=self.curve).followed_by((offset, gain, 0.0)).curve)
