"""Judge and smooth a scanner's blackbody views and thermometer readings."""
