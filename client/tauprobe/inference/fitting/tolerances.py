"""When the solver stops.

Unless it says otherwise, each tolerance is the square of a step in statistical errors, δᵀ H δ, which is twice the rise
in ln L that is left. So 10⁻⁴ stops within about a hundredth of an error. `ROUGH`, `SEARCH`, `STEERING` and `LOOSE`
also decide where the adaptive sampler draws: a change to one of them makes users' cached answers useless.
"""

ROUGH = 0.1
"""The fit from which the adaptive sampler judges each draw's influence, and the start of a comparison's wrong fit."""
LAST_STEP = 0.01
"""The last Newton step of a quick fit. It is taken, so only a fraction of it is left."""
STEERING = 1e-2
"""A fit of many parameters that only decides on the next round of queries, and a comparison's wrong fit."""
SEARCH = 1e-3
"""A search for maxima on a subsample."""
LOOSE = 1e-4
"""A maximum that Newton's method will finish, or of which only the position is needed."""
SHIFTED = 1e-5
"""A fit with systematics or node distances, whose gradient is from finite differences."""
TIGHT = 1e-10
"""The most that comparing values of ln L can give, since their rounding hides smaller steps."""
ROUNDING = 1e-8
"""Below this, a Newton step that is no shorter than the last is put down to rounding in the gradient."""

EXACT, APPROXIMATE = 1e-14, 2e-13
"""The last Newton step of a final fit: with the Hessian from every draw, and with one from a subsample."""
EXACT_HESSIAN, APPROXIMATE_HESSIAN = 1e-8, 1e-3
"""How far a fit may move before each kind of Hessian is computed again."""

STATIONARY, NEARLY_STATIONARY = 0.01, 1.0
"""The longest Newton step that may be left by a final fit, and by any other, if it is to count as converged."""
