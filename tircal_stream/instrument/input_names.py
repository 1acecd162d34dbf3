"""The table `[input]`: where the raw layout's members and dimensions are in a user's files."""

import msgspec

Several = str | tuple[str, ...]  # the two blackbodies may each have a dimension of their own


class Names(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    # Members:
    counts: str = ""
    cold_counts: str = ""
    hot_counts: str = ""
    cold_temperature: str = ""
    hot_temperature: str = ""
    scan_time: str = ""
    latitude: str = ""
    longitude: str = ""
    integration_time: str = ""
    temperature: str = ""
    housing_temperature: str = ""
    frame_time: str = ""
    position: str = ""
    attitude: str = ""
    # Both members and dimensions:
    band: Several = ""
    time: Several = ""
    # Dimensions:
    scan: Several = ""
    line: Several = ""
    detector: Several = ""
    column: Several = ""
    view: Several = ""
    sensor: Several = ""
    tdi: Several = ""
    frame: Several = ""
    setpoint: Several = ""
    y: Several = ""
    x: Several = ""


class Input(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    group: str = ""
    names: Names = Names()
