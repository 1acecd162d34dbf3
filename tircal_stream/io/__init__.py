"""Bytes in and out: stores, chunked arrays, rasters, tables, and the writing of outputs."""
