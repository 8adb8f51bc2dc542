"""Decide what to refine when the accuracy is not met, and explain why if nothing helps.

A round is a pair of solves on one mesh at two neighbouring degrees (see `adaptive_loop.py`). Its
result leads to a tighter `Resolution`, from which the next mesh and degree are chosen.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from hdg_fenicsx.accuracy.a_posteriori_error import Comparison
from hdg_fenicsx.accuracy.discretisation import Discretisation, DiscretisationChooser
from hdg_fenicsx.accuracy.refinement_zones import zones_of_large_error
from hdg_fenicsx.accuracy.resolution import Resolution

NO_MEMORY = "memory limits it"

# All these constants are rules of thumb. Most trade the cost of one more round against that of a
# discretisation that is finer than it needs to be.
# Solves that differ by more than this are pre-asymptotic: some feature is not yet resolved at all.
UNRESOLVED_DIFFERENCE = 0.1
# The PML is suspected if its reflection, which is known only to about this factor, could be as
# large as the difference between the solves.
PML_UNCERTAINTY = 3
# The next round seeks to cut the error by this many times what is needed, up to a limit.
_SAFETY_FACTOR, _MAX_REDUCTION = 2, 1e3
# A suspected PML gets this many times as many unknowns across it.
_PML_REFINEMENT = 1.4
# Its strength is multiplied by the second number if it reflects more than the first.
_LARGE_REFLECTION, _LARGE_STRENGTHENING = 0.05, 4
# Fewer refinement zones than this mark an isolated small feature, such as a narrow source.
_FEW_ZONES = 12
# One more degree is taken to multiply the error by at most this. Slower convergence points to a
# singularity, which more degrees would not cure.
_SLOWEST_RATE = 0.4
_MAX_DEGREE_INCREASE = 3  # in one round
# Once the degree is at its limit, a round multiplies the cell size by a factor in this range.
_MIN_SIZE_FACTOR, _MAX_SIZE_FACTOR = 0.3, 0.8


class Round[Result](NamedTuple):
    """The outcome of two solves on one discretisation.

    Attributes:
        discretisation: The mesh and the degrees that were used.
        result: What the solve that is kept has produced, such as a `Solution`.
        excess: A cautious estimate of the error, over the accuracy. At most 1 means success.
        comparison: How the two solves differ.
        geometry_error: The error from the cells' shape that the difference does not show.
        pml_reflection: The larger of the two solves' relative errors from the PML.
    """

    discretisation: Discretisation
    result: Result
    excess: float
    comparison: Comparison
    geometry_error: float
    pml_reflection: float = 0.0

    @property
    def is_pml_limited(self) -> bool:
        """Whether reflection from the PML may account for the difference between the solves."""
        return self.pml_reflection > self.comparison.difference / PML_UNCERTAINTY

    @property
    def is_geometry_limited(self) -> bool:
        """Whether most of the error comes from how the cells approximate a curved shape."""
        return self.geometry_error > self.comparison.difference


def next_resolution(
    chooser: DiscretisationChooser, last: Round, may_strengthen_pml: bool, has_improved: bool
) -> Resolution:
    """Return the requirements for the round after `last`, which missed the accuracy. Collective.

    If the PML is suspected, it is refined. Otherwise, if a few cells hold most of the error, those
    are refined, and that may be all. In all other cases the whole mesh is refined as well.

    Args:
        chooser: It knows the allowed degrees, and whether the mesh may change.
        last: The latest round.
        may_strengthen_pml: Whether the PML's strength is at its default, and so may be changed.
        has_improved: Whether `last` was the first round, or clearly better than all before it.
    """
    old, comparison = last.discretisation, last.comparison
    new = replace(old.resolution, min_degree=old.degree, max_kh=old.max_kh)
    if last.is_pml_limited:
        # Smaller cells let the PML absorb more, but only up to a point, so strengthen it too.
        new = replace(new, pml_refinement=_PML_REFINEMENT * new.pml_refinement)
        if may_strengthen_pml and last.pml_reflection > _LARGE_REFLECTION:
            new = replace(new, pml_strength=_LARGE_STRENGTHENING * new.pml_strength)
        elif may_strengthen_pml and not has_improved:
            new = replace(new, pml_strength=2 * new.pml_strength)
    elif chooser.may_refine and (zones := zones_of_large_error(old.domain, comparison.indicators)):
        new = replace(new, refinement_zones=zones.join(new.refinement_zones))
        # Local refinement is enough while it closes in on a small feature, or while it pays.
        if comparison.difference > UNRESOLVED_DIFFERENCE and len(zones.x) < _FEW_ZONES:
            return new
        if comparison.difference < UNRESOLVED_DIFFERENCE and has_improved:
            return new
    return _refine_globally(new, last, chooser.degrees[-1])


def _refine_globally(resolution: Resolution, last: Round, max_degree: int) -> Resolution:
    """Return `resolution` with a higher degree, and with smaller cells if the degree runs out."""
    old, kh = last.discretisation, resolution.max_kh
    reduction = min(_SAFETY_FACTOR * last.excess, _MAX_REDUCTION)
    # n more degrees multiply the error by rate^n.
    rate = min(last.comparison.convergence_rate, _SLOWEST_RATE)
    increase = min(math.ceil(math.log(reduction) / -math.log(rate)), _MAX_DEGREE_INCREASE)
    degree = min(old.degree + increase, max_degree)
    if degree < old.degree + increase:
        # Smaller cells must do the rest, with an error that goes as h^(degree + 1).
        remaining = reduction * _SLOWEST_RATE ** (degree - old.degree)
        size_factor = remaining ** (-1 / (degree + 1))
        kh = min(old.typical_kh, kh) * min(max(size_factor, _MIN_SIZE_FACTOR), _MAX_SIZE_FACTOR)
    target_error = resolution.target_error / reduction
    return replace(resolution, target_error=target_error, min_degree=degree, max_kh=kh)


def describe_obstacle(chooser: DiscretisationChooser, last: Round) -> str:
    """Return the likeliest reason why more rounds would not help, as the end of a sentence."""
    if last.discretisation.is_memory_limited:
        return NO_MEMORY
    if last.is_geometry_limited:
        remedy = "Leave order out" if chooser.knows_shape else "Mesh it more finely, with order 3"
        return f"the cells follow the curved shape too loosely. {remedy}"
    if not chooser.may_refine:
        return "data that is a Function holds the mesh fixed. Refine it, or give a callable"
    if not chooser.may_resize:
        return f"the given size {'and degree limit' if len(chooser.degrees) == 1 else 'limits'} it"
    if last.is_pml_limited:
        return "waves come back from the PML. Make it thicker, or end a duct with a port"
    return (
        "finer cells no longer gain. Look for data that jumps within cells, a probe at a source or "
        "a corner, or a resonance without loss"
    )


def describe_shortfall(accuracy: float, error: float, limit: str, where: str = "") -> str:
    """Return the warning that an accuracy could not be confirmed.

    Args:
        accuracy: The relative error that was asked for.
        error: The estimated error of the result.
        limit: The reason, as `describe_obstacle` gives it.
        where: The steps of a sweep that are affected, as text with a leading space.
    """
    caveat = ", which may be too low" if error <= accuracy else ""
    return (
        f"The accuracy of {accuracy:g} is not confirmed{where}. The estimated error is "
        f"{error:.2g}{caveat}, and {limit}."
    )
