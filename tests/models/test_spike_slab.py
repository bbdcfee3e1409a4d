"""Each formula of the prior, against sums on a fine grid of the coefficient."""

import pytest
import torch
from torch.testing import assert_close

from knoop_torch.models import spike_slab

BETA = torch.linspace(-40, 40, 80_001, dtype=torch.float64)[:, None]
PRIOR, PRECISION, PULL, INCLUSION = torch.tensor(
    [[4.0, 9.0, 1.0], [1.0, 0.3, 2.0], [3.0, -0.4, 0.0], [0.99, 0.3, 0.05]], dtype=torch.float64
)
LIKELIHOOD = (PULL * BETA - PRECISION * BETA**2 / 2).exp()
SLAB = spike_slab.slab_posterior(PRIOR, PRECISION, PULL[:, None])


def under_prior(mean, variance):
    """Return the Bayes factor against zero, and the posterior's first two moments."""
    density = (-((BETA - mean) ** 2) / 2 / variance).exp()
    joint = LIKELIHOOD * density / density.sum(dim=0)
    factor = joint.sum(dim=0)
    return factor, *((joint * BETA**power).sum(dim=0) / factor for power in (1, 2))


def test_the_slab_has_the_bayes_factor_and_the_moments():
    factor, _, second = under_prior(0, PRIOR)
    assert_close(SLAB.log_factor, factor.log())
    assert_close(spike_slab.second_moment(SLAB, INCLUSION), INCLUSION * second)


def test_outputs_multiply_their_bayes_factors():
    pulls = torch.stack([PULL, PULL.flip(0)], dim=1)
    each = [spike_slab.slab_posterior(PRIOR, PRECISION, pull) for pull in pulls.split(1, dim=1)]
    both = spike_slab.slab_posterior(PRIOR, PRECISION, pulls)
    assert_close(both.log_factor, each[0].log_factor + each[1].log_factor)


def test_the_stand_in_leads_to_the_true_posteriors_moments():
    variance = spike_slab.matched_variance(SLAB, INCLUSION, PRECISION)
    mean = spike_slab.matched_mean(SLAB, INCLUSION, variance, PRECISION, PULL[:, None])[:, 0]
    true, matched = under_prior(0, PRIOR)[1:], under_prior(mean, variance)[1:]
    assert_close(torch.stack(matched), INCLUSION * torch.stack(true))


def test_a_group_has_the_mean_factor_of_its_copies_without_overflow():
    log_factor = torch.tensor([[2000.0, -1.0], [1999.0, 0.5], [-5.0, 0.0]], dtype=torch.float64)
    of_group, relative = spike_slab.pooled(log_factor)
    assert_close(of_group, log_factor.logsumexp(dim=0) - torch.tensor(3.0).double().log())
    assert_close(relative / relative.sum(dim=0), log_factor.softmax(dim=0))


def test_the_share_is_that_of_the_groups_which_are_plainly_relevant():
    log_factor = torch.where(torch.arange(100) < 20, 500.0, -500.0).double()
    grid = spike_slab.share_grid(100, torch.device("cpu"))
    # Flat in the logit, the posterior is Beta(20, 80).
    assert float(spike_slab.posterior_share(grid, log_factor)) == pytest.approx(0.2, abs=1e-3)
