"""Whether states lie near any of some landmarks."""

from numpy import ndarray

from torchph.compiled.loops.jit import loop


@loop
def mark_lonely(z: ndarray, landmarks: ndarray, radius: float, outside: ndarray) -> None:
    """Set `outside` for each row of z beyond [−1, 1]ⁿ, or farther than `radius` from every landmark."""
    # Along a run, the landmark that served the last row mostly serves the next.
    k = 0
    for row in range(len(z)):
        lonely = True
        for _ in range(len(landmarks)):
            distance = 0.0
            for i in range(z.shape[1]):
                distance += (z[row, i] - landmarks[k, i]) ** 2
            if distance <= radius * radius:
                lonely = False
                break
            k = (k + 1) % len(landmarks)
        for i in range(z.shape[1]):
            lonely = lonely or abs(z[row, i]) > 1
        outside[row] = lonely
