"""The record of one solve."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    """One solve on the way to an expansion. `residual` is the largest mismatch, in per unit."""

    stage: str
    variables: int
    equations: int
    dropped: int
    iterations: int
    residual: float
    seconds: float
    jacobian: str
    functions: int = 1

    @staticmethod
    def of(
        variables: int, equations: int, iterations: int, residual: float, jacobian: str
    ) -> Stage:
        """As a solver reports it. The engine names and times it."""
        return Stage("power flow", variables, equations, 0, iterations, residual, 0.0, jacobian)
