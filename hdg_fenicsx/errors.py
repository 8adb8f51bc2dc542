"""What the package raises and warns."""


class InputError(ValueError):
    """The problem, mesh or option cannot be used as given. Raised on every rank."""


class SolveError(RuntimeError):
    """Valid input did not lead to a field that can be trusted. Raised on every rank."""


class ResonanceError(SolveError):
    """k is at a resonance of a cell or of a closed domain, which a sweep can step past."""


class InstallationError(ImportError):
    """The FEniCSx stack or MPI launcher is not one that the package runs on."""


class HelmholtzWarning(UserWarning):
    """The result may not be what was meant. Issued on rank 0."""
