"""A lithium-ion cell's discharge to its cut-off, by PyBaMM's single-particle model. Needs ``pybamm``."""

import functools
import os

import distnet

_PARAMETERS = {
    "current": "Current function [A]",
    "temperature": "Ambient temperature [K]",
    "anode_diffusivity": "Negative particle diffusivity [m2.s-1]",
    "cathode_diffusivity": "Positive particle diffusivity [m2.s-1]",
    "anode_share": "Negative electrode active material volume fraction",
    "cathode_share": "Positive electrode active material volume fraction",
}


@functools.cache
def _simulation(longest_step):
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    values = pybamm.ParameterValues("Chen2020")
    values.update(dict.fromkeys(_PARAMETERS.values(), "[input]"))
    solver = pybamm.IDAKLUSolver(options={"dt_max": longest_step})
    return pybamm.Simulation(pybamm.lithium_ion.SPM(), parameter_values=values, solver=solver)


def solve(point, longest_step):
    return _simulation(longest_step).solve([0, 20_000], inputs=dict(zip(_PARAMETERS.values(), point, strict=True)))


def discharge(point, *, longest_step=20.0):
    """The voltage at the solver's own times, in seconds. The last is when it reaches 2.5 V.

    With no limit (0), the solver follows its states alone, and steps over the voltage's last bend.
    """
    solution = solve(point, longest_step)
    return {"voltage": distnet.Curve(solution.t, solution["Voltage [V]"].entries)}
