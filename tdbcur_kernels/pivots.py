"""The pivots of QDEIM, for a basis so small that NumPy's calls would cost more than its arithmetic."""

from typing import Any

from tdbcur_kernels.jit import kernel


@kernel("void(R2, f8, intp[::1], f8[:, ::1], f8[:, ::1])")
def pivots(modes: Any, tie: float, chosen: Any, directions: Any, work: Any) -> None:
    """`modes` is (r, n). `directions` (r, r) and `work` (2, n) start as zeros."""
    (rank, size), remaining, along = modes.shape, work[0], work[1]
    for e in range(rank):
        for i in range(size):
            remaining[i] += modes[e, i] * modes[e, i]
    for j in range(rank):
        most, pivot, direction = 0.0, 0, directions[j]
        for i in range(size):
            most = max(most, remaining[i])
        while pivot < size - 1 and not remaining[pivot] >= most * (1 - tie):
            pivot += 1
        for e in range(rank):
            direction[e] = modes[e, pivot]
        for earlier in range(j + 1):
            share = 0.0
            for e in range(rank):
                share += directions[earlier, e] * direction[e]
            for e in range(rank):
                direction[e] = (
                    direction[e] - share * directions[earlier, e] if earlier < j else direction[e] / share**0.5
                )
        for i in range(size):
            along[i] = 0
        for e in range(rank):
            weight = direction[e]
            for i in range(size):
                along[i] += weight * modes[e, i]
        for i in range(size):
            remaining[i] -= along[i] * along[i]
        chosen[j], remaining[pivot] = pivot, -1
