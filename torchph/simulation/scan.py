"""A linear recurrence, solved for all times at once."""

import torch
from torch import Tensor


def affine_scan(A: Tensor, b: Tensor) -> Tensor:
    """Return z with z[t] = A[t] z[t − 1] + b[t] and z[−1] = 0, in O(T) work and O(log T) torch calls.

    Shapes: (..., T, n, n), (..., T, n, k) -> (..., T, n, k). The batch axes of A must broadcast to b's.
    """
    if b.shape[-3] <= 1:
        return b
    pairs = b.shape[-3] // 2
    A_even, A_odd = A[..., 0::2, :, :], A[..., 1::2, :, :]
    b_even, b_odd = b[..., 0::2, :, :], b[..., 1::2, :, :]
    # Two steps in a row are one step of a recurrence half as long, whose solution is every odd z.
    odd = affine_scan(A_odd @ A_even[..., :pairs, :, :], A_odd @ b_even[..., :pairs, :, :] + b_odd)
    later = A_even[..., 1:, :, :] @ odd[..., : b_even.shape[-3] - 1, :, :] + b_even[..., 1:, :, :]
    even = torch.cat([b_even[..., :1, :, :], later], -3)
    woven = torch.stack([even[..., :pairs, :, :], odd], -3).flatten(-4, -3)
    return torch.cat([woven, even[..., pairs:, :, :]], -3)
