"""The margins of the controller with its network, at rest at each operating point.

There the network is a linear gain on its summary of the increments, so margins.py applies.
"""

import numpy as np
import torch
from torch import Tensor

from ddeepc.design.linear import Tuning
from ddeepc.design.margins import FREQUENCIES, Loops, Plants
from ddeepc.design.tuning import Tuner, quantile
from ddeepc.signals.log import Array
from ddeepc.training.tensors import tensor

_BAND = np.s_[10::2]  # of the frequencies; lower ones hold no peak
# With this weight on the squared logarithm, a tenth too much Ms costs as 2 % more error does.
_PENALTY = 2.0
_TOLERANCE = 0.85  # a penalty is not exact, so this share of a margin counts as keeping it


class LocalMargins:
    def __init__(self, points: Array, tuner: Tuner, tuning: Tuning) -> None:
        self.points = tensor(points)
        self._tuner, self._increments = tuner, tuner.increments(tuning.filter)
        self._gain = tuner.design.regulator(tuning.moves).gain
        self._linear = tuner.outcome(tuning).margins[2:]

    def summarise(self, whiten: Array) -> None:
        """Take the map from the increments to the network's summary."""
        self._whiten, tuner, needs = whiten, self._tuner, self._tuner.needs
        plants = Plants(*(each[2:] for each in tuner.plants))
        responses = np.array([plants.responses, plants.late().responses])[:, :, _BAND]
        both = np.vstack([self._gain, whiten.T])
        by_move, by_reading = (both @ each[_BAND] for each in self._increments)
        loop, noise = by_move + by_reading @ responses, by_reading * tuner.noise
        # For each point, one product with its gains gives all that depends on them.
        shape = (1, *loop.shape[1:-1], -1)
        parts = (
            *loop[:, None],
            *(
                np.broadcast_to(x, loop.shape[1:-1] + x.shape[-1:]).reshape(shape)
                for x in (by_move, noise)
            ),
        )
        table = np.concatenate(parts, axis=-1)[0].swapaxes(1, 2)
        self._table = torch.view_as_real(torch.from_numpy(table.astype(np.complex64)).contiguous())
        self._widths, self._reach = (
            tensor(np.gradient(FREQUENCIES[_BAND]) / np.pi),
            tensor(tuner.reach),
        )
        # Where the linear controller has less margin than is asked for, that much will do.
        without = self._figures(torch.zeros(len(self.points), len(whiten.T), len(self._gain)))
        self._allowed = without.maximum(
            tensor(np.log([[needs.usual], [needs.extreme], [needs.movement]]))
        )

    def _figures(self, local: Tensor) -> Tensor:
        """Return the logarithms of Ms, of Ms with more delay, and of the movement, by point."""
        (count, _, m), table = local.shape, self._table
        unit = torch.eye(m)
        gain = torch.cat([unit.expand(count, m, m), local], 1).mT
        found = torch.view_as_complex(
            (gain @ table.flatten(2)).view(count, m, *table.shape[2:])
        ).swapaxes(1, 2)
        loop, late, own, noise = found.tensor_split([m, 2 * m, 3 * m], 3)
        difference = unit - torch.stack([loop, late])
        closed = 1 / difference if m == 1 else torch.linalg.inv(difference)
        # Each input's own loop stands in for Ms here, since its gradient is cheap.
        peaks = (closed * (unit - own).mT).sum(-1).abs().amax((2, 3))
        moves = (closed[0, ..., None] * noise[:, :, None]).sum(-2)
        power = self._widths @ torch.view_as_real(moves).square().sum((-2, -1))
        movement = ((2 / np.pi * power + 1e-20).sqrt() / self._reach).amax(1)
        return torch.cat([peaks, movement[None]]).log()

    def breach(self, local: Tensor) -> Tensor:
        """Return a penalty for the margins that these gains, (points, sums, inputs), spend."""
        return _PENALTY * (self._figures(local) - self._allowed).relu().square().sum(0).mean()

    def if_kept(self, local: Array) -> Array | None:
        """Return 1 / Ms at each point, or None if these gains spend the margins."""
        gains = self._gain + np.r_[np.zeros((2, *local.shape[1:])), local].mT @ self._whiten.T
        found = Loops(gains[:, None], self._increments, self._tuner.plants).margins[2:]
        for share, peak in self._tuner.needs.by_share():
            # No unstable loop has less margin than another.
            ours, linear = (quantile(each.clip(0), share) for each in (found, self._linear))
            if ours < _TOLERANCE * min(linear, 1 / peak):
                return None
        return found
