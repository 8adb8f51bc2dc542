"""What a method states in UFL. All matrices and loads of a solve derive from it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import ufl

type Expr = ufl.core.expr.Expr


@dataclass
class Form(ABC):
    """A symmetric form, in trial and test functions that the caller supplies.

    Attributes:
        is_hybrid: Whether the fields are (q, u, û), or else u alone.
    """

    is_hybrid: ClassVar[bool]
    trial: Sequence[Expr]
    test: Sequence[Expr]
    normal: Expr

    @abstractmethod
    def cell_terms(
        self, tensor: Expr, mass: Expr, tau: Expr, dx: ufl.Measure, ds: ufl.Measure, /
    ) -> ufl.Form:
        """The left-hand side away from walls."""

    @abstractmethod
    def impedance_term(self, admittance: Expr, wall: ufl.Measure) -> ufl.Form:
        """The left-hand side on walls."""

    @abstractmethod
    def load(self, f: Expr, g: Expr, dx: ufl.Measure, wall: ufl.Measure) -> ufl.Form:
        """The right-hand side."""
