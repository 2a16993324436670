"""The Tennessee Eastman process of Downs and Vogel (1993), under Ricker's PI loops (1996).

The simulator is Bathelt, Ricker and Jelali's, from the tep-studio package, as are the loops' gains.
Times are in hours.
"""

import numpy as np
from tep_studio.control.registry import RICKER_MODE1 as RICKER
from tep_studio.simulation.native import NativeTEPKernel

ROW, TICKS = 0.1, 100  # the base loops act so many times in a row
TICK = ROW / TICKS
# The production index, the trim of the D and E feeds, the ratios of the A and C feeds, and the
# set-points of the reactor's pressure and temperature.
USUAL_INPUTS = {"Fp": 100.0, "Eadj": 0.0, "rA": 0.251, "rC": 9.35, "Psp": 2705.0, "Tsp": 120.4}
SET_POINTS = {"production": 22.95, "G": 53.72, "yA": 54.95, "yAC": 58.57}
RANGES = {"pressure": (None, 2895), "reactor level": (55, 90), "stripper level": (25, 75)}
# By flow loop, in the package's order: the number of its measurement and of its valve, from 1.
FLOWS = (1, 3), (4, 4), (2, 1), (3, 2), (10, 6), (14, 7), (17, 8)
# By the number of its reading in the purge: each component's price in $/kmol.
PURGED = {29: 2.206, 31: 6.177, 32: 22.06, 33: 14.56, 34: 17.89, 35: 30.44, 36: 22.94}


class Pi:
    """In velocity form, so that its limits wind nothing up."""

    def __init__(self, gains, period=TICK):
        self.gain, self.reset = gains.kc, period / gains.ti_hours
        self.value, self.low, self.high, self.error = gains.x0, gains.lo, gains.hi, 0.0

    def move(self, error):
        change, self.error = error - self.error, error
        return self.gain * (change + self.reset * error)

    def __call__(self, error):
        self.value = min(max(self.value + self.move(error), self.low), self.high)
        return self.value


class Eastman:
    """The process with the base loops, which hold its flows, levels, pressure and temperatures."""

    def __init__(self, seed):
        self.process, self.hours = NativeTEPKernel(), 0.0
        self.state = self.process.reset(seed=float(seed), ms_flag=15)
        self.valves, self.flows = list(RICKER.nominal.u0), [*map(Pi, RICKER.feed_loops)]
        names = "reactor_level separator_level stripper_level reactor_pressure"
        self.inventories = [Pi(getattr(RICKER, name)) for name in names.split()]
        self.cooling = Pi(RICKER.reactor_temperature), Pi(RICKER.separator_temperature)
        self._read()
        self.production = self.readings[17]

    def _read(self):
        self.readings = [
            None,
            *self.process.outputs(self.hours, self.state)["measurements"].tolist(),
        ]

    @property
    def tripped(self):
        return self.process.shutdown_status()[0] != 0

    def outputs(self):
        """Return the values of `SET_POINTS` and then of `RANGES`. Production is a row's mean."""
        read = self.readings
        both = read[23] + read[25]
        gas = 100 * read[23] / both, both
        return np.array([self.production, read[40], *gas, read[7], read[8], read[15]])

    def cost(self):
        """Return the cost in $/h of what the purge and product carry off, of power and steam."""
        read = self.readings
        purged = 0.4479 * read[10] * sum(read[k] * price for k, price in PURGED.items())
        lost = 0.0921 * self.production * sum(read[k + 5] * PURGED[k] for k in (32, 33, 34))
        return purged + lost + 0.0536 * read[20] + 0.0318 * read[19]

    def advance(self, inputs, upset=0, more_g=0.0):
        """Run a row. `inputs` is a function of the readings, and `upset` the number of an IDV."""
        upsets, made = np.arange(1, 29) == upset, 0.0
        for _ in range(TICKS):
            read = self.readings
            index, trim, a, c, pressure, temperature = inputs(read)
            errors = 75 - read[8], 50 - read[12], 50 - read[15], pressure - read[7]
            condenser, separator, stripper, purge = map(Pi.__call__, self.inventories, errors)
            d, e = 36.64 + 0.758 * more_g, 45.09 - 0.931 * more_g
            ratios = a / 100, c / 100, d - 32 * trim / index, e + 46 * trim / index
            wanted = (index * ratio for ratio in (*ratios, purge, separator, stripper))
            for loop, flow, (sensor, valve) in zip(self.flows, wanted, FLOWS, strict=True):
                self.valves[valve - 1] = loop(flow - read[sensor])
            self.valves[9] = self.cooling[0](temperature - read[9])
            self.valves[10] = self.cooling[1](condenser - read[11])
            self.process.set_inputs(self.valves, upsets)
            for _ in range(2):
                self.state = self.state + TICK / 2 * self.process.derivatives(
                    self.hours, self.state
                )
                self.hours += TICK / 2
            self._read()
            made += self.readings[17]
        self.production = made / TICKS

    def hold(self, u, upset=0):
        values = np.asarray(u).tolist()
        self.advance(lambda _: values, upset)


class Ricker:
    """His four outer loops, which a predictive controller would replace."""

    def __init__(self):
        self.index, self.trim = Pi(RICKER.production), Pi(RICKER.pct_g)
        self.gas = Pi(RICKER.ya, ROW), Pi(RICKER.yac, ROW)
        _, _, self.a, self.c, *self.others = USUAL_INPUTS.values()

    def control(self, plant, wanted, upset, added=(0,) * 6):
        """Run a row, with a test's steps `added` to the commands. Return their mean."""
        a, both = (100 * x for x in map(Pi.move, self.gas, wanted[2:] - plant.outputs()[2:4]))
        self.a, self.c = np.clip(self.a + a, 0, 1), self.c + both - a

        given = []

        def inputs(read):
            index, trim = 100 + self.index(wanted[0] - read[17]), self.trim(wanted[1] - read[40])
            u = [
                *map(float.__add__, map(float, (index, trim, self.a, self.c, *self.others)), added)
            ]
            u[2] = min(max(u[2], 0), 1)
            given.append(u)
            return u

        plant.advance(inputs, upset, wanted[1] - SET_POINTS["G"])
        return np.mean(given, axis=0)
