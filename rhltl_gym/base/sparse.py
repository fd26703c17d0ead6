"""Sparse matrices that scipy's graph searches take in every version."""

from typing import Any

import numpy as np
import scipy.sparse


def csr_array(entries: Any, shape: tuple[int, ...]) -> Any:
    """scipy's, with 32-bit indices. Its older searches refuse the wider ones that it may choose itself."""
    matrix = scipy.sparse.csr_array(entries, shape=shape, copy=True)  # the next line sorts in place
    matrix.sum_duplicates()  # 1.13.0 keeps them, and its search for components then never ends
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix
