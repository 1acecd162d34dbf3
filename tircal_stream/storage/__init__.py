"""Bytes and chunks: stores of every kind, and the Zarr and HDF5 arrays inside them."""
