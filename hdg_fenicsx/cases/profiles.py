"""Notice a case's profiles that miss the cells which they are for."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from hdg_fenicsx.acoustics.materials import Profile
from hdg_fenicsx.cases.case import Case
from hdg_fenicsx.cases.summary import nodes_in
from hdg_fenicsx.domain.domain import Domain

_GRAZING = 0.05  # of both the profile and the cells


def missed_profiles(case: Case, domain: Domain) -> Iterator[str]:
    """A message for each. Collective."""
    choice = domain.regions.assign("medium", case.materials)
    users: dict[tuple[str, int], tuple[Profile, list[int]]] = {}
    for i, material in enumerate(case.materials.values()):
        for key, value in material._asdict().items():
            if isinstance(value, Profile) and len(set(value.values)) > 1:
                # Regions inherit the very same profile from [medium].
                users.setdefault((key, id(value)), (value, []))[1].append(i)
    for (key, _), (profile, materials) in users.items():
        positions = profile.position(nodes_in(domain, np.isin(choice, materials)))
        low = domain.comm.allreduce(positions.min(initial=np.inf), MPI.MIN)
        high = domain.comm.allreduce(positions.max(initial=-np.inf), MPI.MAX)
        overlap = min(high, profile.at[-1]) - max(low, profile.at[0])
        if overlap < _GRAZING * min(high - low, profile.at[-1] - profile.at[0]) and low < high:
            yield (
                f"The profile of {key} lies wholly off the mesh, or all but: it runs from "
                f"{profile.along} = {profile.at[0]:g} to {profile.at[-1]:g}, and its cells from "
                f"{low:.6g} to {high:.6g}. Check the axis, the sign and the unit of its positions."
            )
