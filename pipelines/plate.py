"""A cantilevered Kirchhoff plate whose bending stiffness is a lognormal random field. Needs ``scikit-fem``.

The plate is the unit square. It is clamped along ``x = 0``, and a harmonic unit force shakes its corner at (1, 1).
Its mass per area and its median stiffness are 1. The logarithm of the stiffness is a sum of 100 cosine modes, each
with a standard normal input as its factor.
"""

import functools

import numpy as np
import skfem
from skfem.helpers import dd, ddot, trace

# The field has every product of so many cosines in x and so many in y.
_WAVES = 10
MODES = _WAVES**2
# The standard deviation of the stiffness's logarithm, as a root mean square over the plate.
_LOG_DEVIATION = 0.15
# In sides of the plate. It is short, so that no few modes make up the field.
_CORRELATION_LENGTH = 0.1
_POISSON_RATIO = 0.3
# Along each side, which gives the shortest wave over four cells.
_CELLS = 20
# The material's damping, as the imaginary part of its stiffness.
_LOSS_FACTOR = 0.04
# The second natural frequency of the plate with an even stiffness, at which it twists.
TWISTING_FREQUENCY = 8.5


@skfem.BilinearForm
def _bending(trial, test, fields):
    curvatures = (1 - _POISSON_RATIO) * ddot(dd(trial), dd(test)) + _POISSON_RATIO * trace(dd(trial)) * trace(dd(test))
    return fields.stiffness * curvatures


@skfem.BilinearForm
def _inertia(trial, test, _):
    return trial * test


def _modes_at(x, y):
    """Return the modes at these places, along a new last axis. The order in y changes fastest.

    They are orthonormal cosines, scaled by the spectrum of a Matérn field of smoothness 1.
    """
    x_orders, y_orders = np.divmod(np.arange(MODES), _WAVES)
    squared_wavenumbers = np.pi**2 * (x_orders**2 + y_orders**2)
    amplitudes = 1 / (1 + _CORRELATION_LENGTH**2 * squared_wavenumbers)
    amplitudes *= _LOG_DEVIATION / np.linalg.norm(amplitudes)

    def cosines(places, orders):
        return np.where(orders > 0, np.sqrt(2), 1) * np.cos(np.pi * orders * places[..., None])

    return amplitudes * cosines(x, x_orders) * cosines(y, y_orders)


class _Plate:
    """The Morley elements of the plate, with all that does not depend on the stiffness."""

    def __init__(self):
        ticks = np.linspace(0, 1, _CELLS + 1)
        mesh = skfem.MeshTri.init_tensor(ticks, ticks)
        self._basis = skfem.Basis(mesh, skfem.ElementTriMorley(), intorder=4)
        self._modes = _modes_at(*np.asarray(self._basis.global_coordinates()))
        self._mass = _inertia.assemble(self._basis)
        self._clamped = self._basis.get_dofs(lambda place: np.isclose(place[0], 0))
        corner_node = np.argmax(mesh.p.sum(axis=0))
        self._corner = self._basis.nodal_dofs[0, corner_node]

    def corner_amplitude(self, point, frequency):
        stiffness = _bending.assemble(self._basis, stiffness=np.exp(self._modes @ point))
        dynamic_stiffness = (1 + 1j * _LOSS_FACTOR) * stiffness - frequency**2 * self._mass
        force = np.zeros(self._basis.N, complex)
        force[self._corner] = 1
        motion = skfem.solve(*skfem.condense(dynamic_stiffness, force, D=self._clamped))
        return float(abs(motion[self._corner]))


_plate = functools.cache(_Plate)


def vibration(point, *, frequency=TWISTING_FREQUENCY):
    """The amplitude of the shaken corner, at this angular frequency.

    Each mode of the field shifts the natural frequency a little, and the amplitude peaks where the shifts cancel.
    """
    return _plate().corner_amplitude(np.asarray(point, float), frequency)
