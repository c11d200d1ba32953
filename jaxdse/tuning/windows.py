"""Cutting long records into windows, each of which starts from the filter's own estimate."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.result import Result


class Windows(NamedTuple):
    """The same windows in every record. Cutting makes a row for each record and window."""

    starts: tuple[int, ...]
    length: int

    @classmethod
    def over(cls, samples: int, length: int) -> "Windows":
        """The fewest that cover a record. They overlap a little unless their length divides it."""
        starts = np.linspace(0, samples - length, math.ceil(samples / length))
        return cls(tuple(map(round, starts)), length)

    def cut(self, series: PyTree) -> PyTree:
        """Arrays with the records on their first axis, and time on their second."""
        samples = np.add.outer(self.starts, np.arange(self.length))
        return jax.tree.map(lambda x: _merged(np.asarray(x)[:, samples]), series)

    def repeated(self, by_record: PyTree) -> PyTree:
        return jax.tree.map(lambda x: np.repeat(x, len(self.starts), axis=0), by_record)

    def beliefs_before(self, prior: Gaussian, out: Result) -> Gaussian:
        """For each window of one record, from the run over the whole of it."""
        means = jnp.concatenate([prior.mean[None], out.mean])
        covs = jnp.concatenate([prior.cov[None], out.cov])
        return Gaussian(means[np.array(self.starts)], covs[np.array(self.starts)])

    def joined(self, by_window: PyTree) -> PyTree:
        """Arrays with the records on their first axis, and the windows on their second."""
        return jax.tree.map(_merged, by_window)


def _merged(x: np.ndarray) -> np.ndarray:
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])
