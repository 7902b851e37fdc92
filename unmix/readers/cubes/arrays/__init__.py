"""Reads a cube from an array with labelled dimensions, as netCDF, HDF5 and xarray hold it."""
