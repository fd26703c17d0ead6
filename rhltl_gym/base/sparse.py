"""Sparse matrices that scipy's graph searches take in every version."""

from typing import Any

import numpy as np
import scipy.sparse


def csr_array(entries: Any, shape: tuple[int, ...]) -> Any:
    """Return a `scipy.sparse.csr_array` with 32-bit indices and no duplicate entries.

    scipy may choose 64-bit indices itself, which the graph searches of its older versions refuse.
    """
    # The entries are copied because `sum_duplicates` sorts them in place.
    matrix = scipy.sparse.csr_array(entries, shape=shape, copy=True)
    matrix.sum_duplicates()  # scipy 1.13.0 keeps duplicates, and its search for components then never ends.
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix
