"""Arithmetic on stacks of small matrices, one for each frequency."""

import numpy as np


def inverse(matrices: np.ndarray) -> np.ndarray:
    """Of each in a stack. Most loops have one or two actuators, for which a formula is far quicker."""
    if matrices.shape[-1] > 2:
        return np.linalg.inv(matrices + 1e-300 * np.eye(matrices.shape[-1]))
    sizes = determinant(matrices)[..., None, None]
    adjugate = (
        1 if matrices.shape[-1] == 1 else np.swapaxes(matrices[..., ::-1, ::-1], -1, -2) * [[1, -1], [-1, 1]]
    )
    return adjugate / np.where(sizes == 0, 1e-300, sizes)


def determinant(matrices: np.ndarray) -> np.ndarray:
    if matrices.shape[-1] == 2:
        return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    return matrices[..., 0, 0] if matrices.shape[-1] == 1 else np.linalg.det(matrices)


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of each pair in two stacks of matrices. For small ones, this is quicker than `@`."""
    total = left[..., :1] * right[..., :1, :]
    for index in range(1, left.shape[-1]):
        total += left[..., index : index + 1] * right[..., index : index + 1, :]
    return total
