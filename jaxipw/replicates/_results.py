"""The outputs of a run, filled in as spans finish."""

import numpy as np
from jaxtyping import Bool

from jaxipw.replicates._program import Outputs


class Results:
    def __init__(self, replicates: int) -> None:
        self.outputs: Outputs = {}
        self.done = np.zeros(replicates, bool)

    def store(self, span: range, outputs: Outputs) -> None:
        if not self.outputs:
            self.outputs = {
                name: np.empty((len(self.done), *output.shape[1:]), output.dtype)
                for name, output in sorted(outputs.items())
            }
        for name, output in outputs.items():
            self.outputs[name][span.start : span.stop] = output
        # Marked last, so that an interrupt cannot leave a half-copied span counted as done.
        self.done[span.start : span.stop] = True


def spans_of(mask: Bool[np.ndarray, " replicate"]) -> list[range]:
    """Return the unbroken stretches where `mask` is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]
