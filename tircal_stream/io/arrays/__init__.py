"""Chunked arrays and their groups, in Zarr and HDF5."""
