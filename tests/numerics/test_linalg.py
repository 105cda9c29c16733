import numpy as np
import pytest
import tensorly as tl
from reference import gaussian, host

from tensorly_ttt._numerics import linalg


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("least", [0.1, 1e-4, 1e-12, 0])
def test_the_basis_of_a_tall_matrix_is_orthonormal_however_weak_its_columns(dtype, least, backend):
    left, right = (np.linalg.qr(gaussian((rows, 30), dtype))[0] for rows in (100, 30))
    values = np.geomspace(1, least, 30) if least else np.zeros(30)
    matrix = ((left * values) @ right).astype(dtype)[None]
    vectors = linalg.gram_spectrum(tl.tensor(matrix), 30).vectors
    basis, rest = (host(each)[0] for each in linalg.cut(tl.tensor(matrix), vectors, 30))
    tolerance = 50 * np.finfo(dtype).eps
    assert abs(basis.conj().T @ basis - np.eye(30)).max() <= tolerance
    assert abs(basis @ rest - matrix[0]).max() <= tolerance
