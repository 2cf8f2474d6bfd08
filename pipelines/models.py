"""Test models. Each maps ``(n, inputs)`` points to ``(n,)`` values."""

import functools

import numpy as np


def _product(effects, decay):
    """``prod_j (1 + effects_j / j^decay)``. ``effects`` is overwritten."""
    effects /= np.arange(1.0, effects.shape[1] + 1) ** decay
    effects += 1
    if effects.shape[1] > 8:
        return effects.prod(axis=1)
    values = effects[:, 0].copy()
    for column in effects.T[1:]:  # NumPy is slow at reducing short rows
        values *= column
    return values


def f1(x):
    """The paper's first function: a square-root singularity in every input."""
    return _product(np.sqrt(x) - 2 / 3, 3)


def f2(x):
    """The paper's second function: analytic."""
    return _product(x * np.exp(x) - 1, 3)


def kink(x):
    return _product(np.abs(4 * x - 4 / 3) - 10 / 9, 2)


def jump(x):
    return _product((x > 1 / 3) - 2 / 3, 2)


def ridge(x):
    return np.maximum(((x - 0.5) / np.arange(1, x.shape[1] + 1) ** 2).sum(axis=1), 0)


ISHIGAMI_INPUTS = [(-np.pi, np.pi)] * 3


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


BOREHOLE_INPUTS = {
    "rw": (0.05, 0.15),
    "r": (100, 50_000),
    "Tu": (63_070, 115_600),
    "Hu": (990, 1110),
    "Tl": (63.1, 116),
    "Hl": (700, 820),
    "L": (1120, 1680),
    "Kw": (9855, 12_045),
}


def borehole(x):
    """Water flow through a borehole between two aquifers, in cubic metres a year."""
    rw, r, tu, hu, tl, hl, length, kw = x.T
    log_ratio = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log_ratio * (1 + 2 * length * tu / (log_ratio * rw**2 * kw) + tu / tl))


WING_INPUTS = {
    "Sw": (150, 200),
    "Wfw": (220, 300),
    "A": (6, 10),
    "sweep": (-10, 10),
    "q": (16, 45),
    "taper": (0.5, 1),
    "tc": (0.08, 0.18),
    "Nz": (2.5, 6),
    "Wdg": (1700, 2500),
    "Wp": (0.025, 0.08),
}


def wing(x):
    """The weight of a light aircraft's wing, in pounds."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * shape * (load * gross) ** 0.49 + area * paint


@functools.cache
def _gas():
    import cantera

    return cantera.Solution("gri30.yaml")


def ignition_delay(x):
    """Seconds until stoichiometric methane in air, at 1,400 K and 1 atm, has warmed by 400 K. Needs ``cantera``.

    The inputs multiply the rates of the 325 reactions of GRI-Mech 3.0. All calls share one gas, so this is not
    thread-safe.
    """
    import cantera

    gas, delays = _gas(), []
    for factors in x:
        for reaction, factor in enumerate(factors):
            gas.set_multiplier(factor, reaction)
        gas.TPX = 1400, cantera.one_atm, "CH4:1, O2:2, N2:7.52"
        reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
        network, path = cantera.ReactorNet([reactor]), [(1400.0, 0.0)]
        while path[-1][0] < 1800:
            seconds = network.step()
            path.append((reactor.T, seconds))
        delays.append(np.interp(1800, *zip(*path[-2:], strict=True)))
    return np.array(delays)


@functools.cache
def _catchment():
    from spotpy.examples.spot_setup_hymod_python import spot_setup

    return spot_setup()


def discharge(x):
    """A small catchment's daily outflow over 1,461 days, in litres a second, by the hymod model. Needs ``spotpy``."""
    return np.array([_catchment().simulation(row) for row in x])


HYMOD_INPUTS = {"cmax": (1, 500), "bexp": (0.1, 2), "alpha": (0.1, 0.99), "Ks": (0.001, 0.1), "Kq": (0.1, 0.99)}
