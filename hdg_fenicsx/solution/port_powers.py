"""Compute the power that waves carry through the ports, and the transmission loss.

A port is a cross-section beyond which a duct goes on for ever. The field there is a sum of the
duct's modes. A wave whose modes have the peak amplitudes a carries the mean power

    Re(a^H O beta a) / (2 omega),

where O is the matrix of the modes' overlap integrals, and beta holds their axial wave numbers on
its diagonal. Here omega is k, which takes the sound speed to be 1 where the refractive index is 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hdg_fenicsx.domain.physical_groups import Key
from hdg_fenicsx.forms.loads import Excitation
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.solution.fields import DiscreteFields

if TYPE_CHECKING:
    from hdg_fenicsx.problem.ports.duct import Duct


class PortPower(NamedTuple):
    """The mean power of the wave that a port sends in, and of all waves that leave through it."""

    incoming: float
    outgoing: float


def port_powers(fields: DiscreteFields) -> dict[Key, PortPower]:
    """Return the total field's powers at each port, by the port's name or number. Collective."""
    sums: dict[Key, np.ndarray] = {}  # a port that has several separate parts has a duct for each
    for duct, outgoing in _outgoing_amplitudes(fields):
        flows = np.array([_flow(duct, wave, wave) for wave in (duct.incoming, outgoing)])
        # If no mode propagates, make the flows zero, or rounding errors would pass for power.
        flows *= duct.modes.wave_numbers.real.any()
        sums[duct.wall.key] = sums.get(duct.wall.key, 0) + flows / (2 * fields.model.problem.k)
    return {key: PortPower(*powers.tolist()) for key, powers in sums.items()}


def net_flows(fields: DiscreteFields) -> Iterator[tuple[Key, float]]:
    """Yield each duct's port, and 2 omega times the net power that leaves by the duct. Collective.

    In a lossy duct the two waves interfere, so this is not just outgoing minus incoming power.
    """
    for duct, outgoing in _outgoing_amplitudes(fields):
        yield duct.wall.key, _flow(duct, outgoing + duct.incoming, outgoing - duct.incoming)


def _outgoing_amplitudes(fields: DiscreteFields) -> Iterator[tuple[Duct, np.ndarray]]:
    """Yield each duct, and the amplitudes of the modes that leave through it. Collective."""
    model = fields.model

    def total_field(points: Points) -> np.ndarray:
        return fields.trace(points) + fields.excitation.known_field(points.x)[0]

    for duct in model.ducts:
        yield duct, duct.amplitudes(total_field, model.wall_degree) - duct.incoming


def _flow(duct: Duct, a: np.ndarray, b: np.ndarray) -> float:
    """Return Re(a^H O beta b), where u has the amplitudes a and du/dn has -i beta b."""
    return (a.conj() @ duct.modes.overlaps @ (duct.modes.wave_numbers * b)).real


def transmission_loss(powers: Mapping[Key, PortPower], excitation: Excitation) -> float | None:
    """Return the loss in decibels from the ports that send power in to all other ports.

    It is None if anything but a port makes sound, or if no power is sent in or passed on.
    """
    has_driven_wall = any(not (wall.is_port or wall.g.is_zero) for wall in excitation.model.walls)
    if has_driven_wall or excitation.volume_sources or excitation.located or excitation.incident:
        return None
    incoming, outgoing = np.reshape(list(powers.values()), (-1, 2)).T
    loss = float(loss_in_decibels(incoming, outgoing))
    return None if math.isnan(loss) else loss


def loss_in_decibels(incoming: np.ndarray, outgoing: np.ndarray) -> np.ndarray:
    """Return 10 log10 of the power sent in, over the power that leaves by ports that send none in.

    The first axis of both arguments is the port, and is summed over. The result is NaN where either
    power is zero.
    """
    sent, passed = incoming.sum(0), (outgoing * (incoming == 0)).sum(0)
    with np.errstate(all="ignore"):
        return np.where((sent > 0) & (passed > 0), 10 * np.log10(sent / passed), np.nan)
