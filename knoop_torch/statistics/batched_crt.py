"""The test of `crt` for a batch of linear fits, on the rows instead of a Gram matrix.

With F a fit's frame, a term v has the overlap Fv with the model. Leaving a group out projects that
overlap, and a control adds a row to the frame. All groups of all targets are treated at once, by
matrices that are zero between groups.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.models import scans
from knoop_torch.models.basis_functions import FIXED, RANK, SMOOTH, VALUE
from knoop_torch.models.batched import Lines
from knoop_torch.models.tails import neg_log_p
from knoop_torch.models.terms import factors_of, in_both_kinds
from knoop_torch.runtime.algebra import rows_at, true_places
from knoop_torch.runtime.factorisations import cholesky, inverse_factor
from knoop_torch.runtime.precision import EMPTY
from knoop_torch.runtime.progress import stage
from knoop_torch.statistics import controls, crt
from knoop_torch.statistics.calibration import corrected, left_out, row_sums
from knoop_torch.statistics.controls import Candidates
from knoop_torch.statistics.loco import CONTROL_RIDGE, LEAST_INFORMATION, z_scores

# The group of padding, and that of the constant.
_NONE, _CONSTANT = -1, -2
# Controls only lower the evidence, so they are sought only for the groups that this FDR would
# select without them.
_LOOSEST_LEVEL = 0.5


class _Terms(NamedTuple):
    """`(targets, terms, rows)` `vectors` of norm one, each in the model without one of `groups`.

    A term's remainder is its vector less `overlap` @ `frame`. Without the group, the residual has
    `regained` @ `frame` more, and its product with the vector is the term's score.
    """

    vectors: Tensor
    groups: Tensor
    overlap: Tensor
    regained: Tensor
    scores: Tensor
    frame: Tensor

    def at(self, places: Tensor) -> "_Terms":
        return _Terms(*(rows_at(part, places) for part in self[:-1]), self.frame)  # type: ignore[call-arg]

    def information(self) -> Tensor:
        return (1 - self.overlap.square().sum(2, True)).clamp_min(0) + LEAST_INFORMATION

    def remainders(self) -> Tensor:
        return self.vectors.baddbmm(self.overlap.to(self.frame), self.frame, alpha=-1)

    def given(self, others: "_Terms") -> "_Terms":
        """Control each term for those `others` that go with its group."""
        real = others.groups != _NONE
        same = (self.groups[..., None] == others.groups[:, None]) & real[:, None]
        among = (others.groups[..., None] == others.groups[:, None]) & real[:, None]

        def covariance(terms: _Terms) -> Tensor:
            return (terms.vectors @ others.vectors.mT).double() - terms.overlap @ others.overlap.mT

        root = inverse_factor(covariance(others) * among + torch.diag_embed(~real + CONTROL_RIDGE))
        found = covariance(self.at(at := true_places(same.any(dim=2))[0]))
        cross = found.new_zeros(same.shape).scatter_(1, at[..., None].expand_as(found), found)
        overlap, fits = (cross * same) @ root.mT, root @ others.scores
        return self._replace(
            overlap=torch.cat([self.overlap, overlap], dim=2),
            regained=torch.cat([self.regained, -fits.mT * same], dim=2),
            scores=self.scores - overlap @ fits,
            frame=torch.cat([self.frame, root.to(self.frame) @ others.remainders()], dim=1),
        )


class BatchedTest:
    """Tests the `groups` that the columns have, for each of the `lines`' targets.

    `members` lists the columns of every group that has several, as `padded` does.
    """

    def __init__(self, lines: Lines, groups: Tensor, members: list[Tensor]) -> None:
        self._lines, self._groups, self._members = lines, groups, members
        self._sizes, posterior = groups.bincount(), lines.solved.posterior
        owners = pad(groups, (0, 1), value=_CONSTANT)[lines.solved.terms]
        self._owners = owners.where(lines.variance.gather(1, lines.solved.terms) > 0, _CONSTANT)
        within = posterior.root.mT @ posterior.root * (owners[..., None] == owners[:, None])
        self._precision = torch.cholesky_inverse(cholesky(within))

    @stage("Testing")
    def __call__(self) -> Tensor:
        """Return `(targets, groups)` values of -log p."""
        lines, groups, count = self._lines, self._groups, len(self._sizes)
        columns = lines.rows.columns
        counts = torch.stack([lines.chosen, lines.chosen & ~lines.given])[..., :-1].sum(dim=2)
        used, free = counts.tolist()
        shares = lines.share.new_tensor([crt.log_shares(0, each) for each in used])
        marginal = neg_log_p(scans.coarse_gains(lines.moments)[0].double(), 1) + shares[:, None]
        found = crt.marginal_evidence(marginal, groups, count)

        examined = torch.zeros_like(found, dtype=torch.bool)
        examined.scatter_(1, found.topk(min(crt.EXAMINED, count)).indices, True)
        examined |= (self._best(lines.variance[:, :-1], groups) > 0)[:, :count]
        best, best_basis = marginal.max(dim=2)
        wanted = examined[:, groups]
        # A column's line has the column's own place, and its best curve one a width further on.
        places, real = true_places(torch.cat([wanted, wanted & (best_basis != VALUE)], dim=1))
        tested = places % columns.width
        bases = best_basis.gather(1, tested).where(places >= columns.width, VALUE)
        values = columns.products(factors_of(tested, bases)[:, :, None])
        owners = groups[tested].where(real, _NONE)
        terms = self._without(lines.rows.seen(values, lines.fitted.roots), owners)
        shares = shares.gather(1, bases) - self._sizes[groups[tested]].log()
        shares = shares.where(real, -torch.inf)

        def of_groups(z: Tensor) -> Tensor:
            each = z.new_full((len(z), 2 * columns.width), -torch.inf)
            each.scatter_(1, places, neg_log_p(z[..., 0].square(), 1) + shares)
            return crt.log_sum(each, groups.repeat(2), count).where(examined, found)

        # A joint test can add evidence, and so can the score test of a logistic fit.
        open_ = _selectable(of_groups(self._z(terms))) | (self._sizes > 1)
        open_ = real & (open_.gather(1, groups[tested]) | (not lines.rows.family.dispersed))
        terms = self._controlled(terms, shares, 2 * best + lines.gain[:, :-1], open_)
        found = of_groups(z := self._calibrated(terms))
        seats = places.new_zeros(len(z), 2 * columns.width).scatter_(1, places, _positions(places))
        for members in self._members:
            self._add_joint_tests(found, examined, members, seats, terms, z)
        crowding = [[crt.crowding(each, columns.width, columns.n_rows)] for each in free]
        return found.clamp_min(0) / found.new_tensor(crowding)

    def _best(self, values: Tensor, owners: Tensor) -> Tensor:
        """Return each group's largest value, and in a last place that of the padding."""
        count = len(self._sizes) + 1
        found = values.new_full((len(values), count), _NONE)
        return found.scatter_reduce_(1, (owners % count).expand_as(values), values, "amax")

    def _without(self, values: Tensor, groups: Tensor) -> _Terms:
        """Set the terms against the models without their `groups`. This overwrites the values."""
        _, posterior, frame, residual = self._lines.solved
        vectors = values.div_(values.norm(dim=2, keepdim=True).clamp_min(1e-3))
        own, root = groups[..., None] == self._owners[:, None], posterior.root
        overlap = (vectors @ frame.mT).double()
        regained = (own * (self._precision @ posterior.coefficients).mT) @ root.mT
        scores = (vectors @ residual.mT).double() + (overlap * regained).sum(2, True)
        overlap = overlap - (overlap @ root * own) @ (self._precision @ root.mT)
        return _Terms(vectors, groups, overlap, regained, scores, frame)

    def _z(self, terms: _Terms) -> Tensor:
        return z_scores(terms.scores, terms.information(), self._lines.solved.posterior)

    def _controlled(self, plain: _Terms, shares: Tensor, priority: Tensor, open_: Tensor) -> _Terms:
        """Add controls as `DoubleSelection` does, starting from the `open_` terms."""
        (pool, listed), terms, count = self._pool(priority), plain, len(self._sizes) + 1
        pool_groups, seats = self._groups[pool.factors], _positions(plain.groups)
        chosen = served = seats[:, :0]
        for _ in range(controls.TURNS):
            z = self._z(terms)
            evidence, owners = neg_log_p(z[..., 0].square(), 1) + shares, plain.groups % count
            hopeful = open_ & (evidence > -math.log(controls.HOPEFUL))
            hopeful &= evidence == self._best(evidence, owners).gather(1, owners)
            hopeful &= seats == self._best(seats.where(hopeful, _NONE), owners).gather(1, owners)
            at, real = true_places(hopeful)
            tests = terms.at(at)
            merits = pool.merits(tests.remainders(), rows_at(z, at).to(pool.values), bends=0)
            others = (pool_groups[:, None] != tests.groups[..., None, None]).all(dim=3)
            best = (merits * (others & listed[:, None])).topk(controls.EACH)
            if not (taken := (best.values > 0) & real[..., None]).any():
                break
            helped = tests.groups[..., None].where(taken, _NONE).flatten(1)
            open_ = self._best(helped, helped).gather(1, owners) != _NONE
            served = torch.cat([served, helped], dim=1)
            chosen = torch.cat([chosen, best.indices.flatten(1)], dim=1)
            at = true_places(served != _NONE)[0]
            served, chosen = served.gather(1, at), chosen.gather(1, at)
            terms = plain.given(self._without(rows_at(pool.values, chosen), served))
        return terms

    def _pool(self, priority: Tensor) -> tuple[Candidates, Tensor]:
        """Return the candidates for controls, and which of them are no padding."""
        lines, columns, device = self._lines, self._lines.rows.columns, priority.device
        working_set = priority.argsort(descending=True, stable=True)[:, : scans.WORKING_SET]
        order, chosen = (part[:, : controls.USED] for part in lines.leaders)
        used = torch.zeros_like(priority, dtype=torch.bool).scatter_(1, order, chosen)
        used, real = true_places(used.scatter_(1, working_set, False))
        leaders = working_set[:, : controls.LEADERS]
        pairs = torch.triu_indices(leaders.shape[1], leaders.shape[1], device=device).T
        products = in_both_kinds(leaders[:, pairs])
        values, factors = [columns.products(products)], [products[..., 0]]
        for some, count in ((working_set, FIXED), (used, SMOOTH)):
            values.append(columns.bases(some, count, RANK).flatten(1, 2))
            factors.append(some[..., None, None].expand(-1, -1, count - RANK, 2).flatten(1, 2))
        listed = real[..., None].expand(-1, -1, SMOOTH - RANK).flatten(1)
        seen = lines.rows.seen(torch.cat(values, dim=1), lines.fitted.roots)
        pool = Candidates.of(torch.cat(factors, 1), seen, lines.solved.frame, lines.unit_residual)
        return pool, pad(listed, (seen.shape[1] - listed.shape[1], 0), value=True)

    def _calibrated(self, terms: _Terms) -> Tensor:
        """Return z with the sandwich variance and the saddlepoint tail of `calibrated`."""
        lines, z, here = self._lines, self._z(terms), self._lines.fitted
        _, posterior, frame, residual = lines.solved
        at, real = true_places((z[..., 0].square() > 1) & (terms.groups != _NONE))
        terms, before, lost = terms.at(at), rows_at(z, at), None
        left = terms.remainders()
        sizes = left.norm(dim=2, keepdim=True).square()
        left *= (left.shape[2] / sizes.clamp_min(EMPTY)).sqrt()
        if here.roots is not None:
            lost = (terms.regained.to(left) @ terms.frame + residual - here.residual) / here.roots
        errors = left_out(residual, frame)
        sums = row_sums(lines.rows, here.predictor, here.roots, left, errors, lost)
        found = corrected(before, sums, terms.information(), sizes.double(), posterior.regression)
        return z.scatter(1, at[..., None], found.where(real[..., None], before))

    def _add_joint_tests(
        self, found: Tensor, examined: Tensor, members: Tensor, seats: Tensor, terms: _Terms,
        z: Tensor,
    ) -> None:  # fmt: skip
        """Update `found` for the groups of some `members`. `seats` has each line's place in z."""
        groups = self._groups[members[:, 0]]
        targets, which = examined[:, groups].nonzero().T
        if not len(which):
            return
        real, groups = (members >= 0)[which, :, None], groups[which]
        at = targets[:, None], seats[targets[:, None], members[which].clamp_min(0)]
        vectors, overlap = terms.vectors[at], terms.overlap[at]
        scale = terms.information()[at].rsqrt() * real
        correlation = ((vectors @ vectors.mT).double() - overlap @ overlap.mT) * scale * scale.mT
        found[targets, groups] = crt.with_joint_test(
            found[targets, groups], correlation, z[at] * real
        )


def _selectable(evidence: Tensor) -> Tensor:
    """Tell from their -log p which groups Benjamini-Hochberg selects at the loosest level."""
    p_values = evidence.neg().exp()
    rising = p_values.sort().values
    passing = rising * rising.shape[1] <= _LOOSEST_LEVEL * (_positions(rising) + 1)
    return p_values <= (rising * passing).amax(1, True)


def _positions(places: Tensor) -> Tensor:
    return torch.arange(places.shape[1], device=places.device).expand_as(places)
