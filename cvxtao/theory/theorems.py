"""The paper's bounds, as formulas. T is the length of a window."""

import math

from cvxtao.theory.figure import NOT_APPLICABLE, Figure, lacking, weakest


def general_gap(V: float, T: int, C: float, M: float, squares_lost: float, z_moved: float) -> float:
    """Theorem 1, given ``|λ(start)|² - |λ(end)|²`` and ``|z(end) - z(start)|``."""
    return V * squares_lost / (2 * T) + C / V + V * M * z_moved / T


def general_violation(V: float, T: int, M: float, w_moved: float, z_moved: float) -> float:
    """Theorem 1, given the largest ``|w_j(end) - w_j(start)|``."""
    return V * (w_moved + M * z_moved) / T


def steady_gap(V: float, T: int, C: float, M: float, radius: float, peak: float) -> float:
    """Theorems 2 and 3, given ``|λ*|``. Theorem 3 prints 2 for the 4 that its proof gives."""
    return C / V + 2 * V * M * radius / T + V * (radius**2 + 4 * peak * radius) / (2 * T)


def steady_violation(V: float, T: int, M: float, radius: float) -> float:
    """Theorems 2 and 3."""
    return 2 * V * (1 + M) * radius / T


def convergence_radius(V: float, C: Figure, L_p: Figure, L_s: Figure, S: Figure) -> Figure:
    """Return the radius around λ* that the multipliers enter and never leave."""
    is_polyhedral = L_p.kind != NOT_APPLICABLE
    if not is_polyhedral and L_s.kind == NOT_APPLICABLE:
        return Figure(None, NOT_APPLICABLE, "The dual is not found to be polyhedral or smooth.")
    needed = (C, L_p) if is_polyhedral else (C, L_s, S)
    if (missing := lacking(*needed)) is not None:
        return missing
    c, L = C.value, needed[1].value
    if is_polyhedral:
        name, B = "B_p", max(L / (2 * V), 2 * c / (V * L))
    else:
        name, B = "B_s", max(V**-1.5, (math.sqrt(V) + math.sqrt(V + 4 * L * c * V)) / (2 * L * V))
    radius = B + math.sqrt(2 * c) / V
    if not is_polyhedral and radius >= S.value:
        note = (
            f"V is too small for Theorem 3: the radius {radius:.3g} is not below S = {S.value:.3g}."
        )
        return Figure(None, NOT_APPLICABLE, note)
    return Figure(radius, weakest(*needed), f"{name}(V) = {B:.4g}, plus one step.")
