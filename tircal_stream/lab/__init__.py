"""Make, renew and judge calibrations that do not come from on-board blackbodies."""
