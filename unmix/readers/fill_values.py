"""Lists the values that files use for "no measurement" without declaring them, in cubes and libraries alike."""

# Beyond this magnitude lie only fill values, such as 1e20, -3.4e38 and the USGS's -1.23e34 for a deleted channel.
LARGEST_MEASUREMENT = 1e19
USUAL_FILL = (-999.0, -9999.0, -32767.0, -32768.0, 32767.0, 65535.0)
