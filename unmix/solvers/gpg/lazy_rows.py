"""Fills the rows of a Gram matrix S (G - VᵀV) S as they are needed, for a pixel that has a matrix of its own.

G is the whole library's, V is (k, n) and S is diagonal. The solver reads only the diagonal and the rows of its members.
"""

from typing import NamedTuple

from unmix.solvers.gpg.gram import Gram
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import WIDE_LANES, Pointer, ahead, load_wide, splat_wide, store


class LazyRows(NamedTuple):
    whole: Pointer  # G
    scales: Pointer  # the diagonal of S
    vectors: Pointer  # V S
    rank: int  # k
    is_filled: Pointer  # 1 or 0 for each row


@routine
def fill_row(gram: Gram, rows: LazyRows, spectrum: int) -> None:
    """Fill the spectrum's row of `gram`, unless that is done."""
    if rows.is_filled[spectrum]:
        return
    rows.is_filled[spectrum] = 1
    first, scale = spectrum * gram.stride, splat_wide(rows.scales[spectrum])
    for at in range(0, gram.spectrum_count, WIDE_LANES):
        products = scale * load_wide(rows.scales, at) * load_wide(rows.whole, first + at)
        for row in range(rows.rank):
            vector = ahead(rows.vectors, row * gram.stride)
            products = products - splat_wide(vector[spectrum]) * load_wide(vector, at)
        store(gram.exact, first + at, products)
        store(gram.coarse, first + at, products)
