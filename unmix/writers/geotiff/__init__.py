"""Writes tiled GeoTIFFs from tiles that were deflated elsewhere, which GDAL cannot do."""
