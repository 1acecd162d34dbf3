"""The mathematics, from telemetry and counts to radiance and temperature: arrays in, arrays out."""
