"""Makes or extends a library with spectra from the scene itself."""
