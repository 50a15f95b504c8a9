"""The strength of several couplings that share an environment, taken together."""

from collections.abc import Sequence

import numpy as np

from nmjax.accuracy.fit_demands import demand_of
from nmjax.fitting.for_job.demand import FitDemand
from nmjax.problem.job import Job, norm_bound


def joint_demand(job: Job, terms: Sequence[int]) -> FitDemand:
    """The demand on the bath of these coupling terms, with ‖Σ Q²‖ in place of Σ ‖Q‖².

    The two are equal for spins, which all feel their baths at once. But one excitation among many
    sites feels only the bath of the site that it is on.
    """
    demand = demand_of(job, terms, shares=1)
    # The cross terms of correlated baths act where the product of their operators vanishes.
    are_squares = all(np.array_equal(job.terms[k].A, job.terms[k].B) for k in terms)
    if not (demand.is_closed and demand.strength and are_squares):
        return demand
    squares = [abs(job.terms[k].A) @ abs(job.terms[k].A) for k in terms]
    apart = sum(norm_bound(square).max() for square in squares)
    together = norm_bound(np.sum(np.broadcast_arrays(*squares), axis=0)).max()
    # A power of two, like the rest of a demand, so that similar jobs get the same fits.
    share = 2.0 ** np.ceil(np.log2(together / apart) - 1e-9)
    return demand._replace(strength=float(share * demand.strength))
