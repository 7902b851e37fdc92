"""Judges a library: the classes that the sensor confuses, the spectra that look mislabelled, and those never used."""
