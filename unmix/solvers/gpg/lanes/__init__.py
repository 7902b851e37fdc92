"""Takes the default solver's steps for a group of pixels at once, with one pixel in each lane of a vector.

One pixel's steps are short, and each waits for the last; a group keeps the processor busy. Only the ordinary course
is followed here. A pixel that needs more care, as with nearly dependent members, is given up and solved `one_by_one`.
No lane's arithmetic depends on another's, so neither does a pixel's result.
"""
