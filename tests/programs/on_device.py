"""The pipeline and the gate on one device. Run as a program, that is the simulated one."""

import copy
from unittest.mock import patch

import pytest
import torch

from knoop_torch import (
    KnoopGate,
    Ridgeless,
    sample_knockoffs,
    screen,
    screen_each,
    screen_model,
    solve_ridgeless,
)
from knoop_torch.knockoffs.basis import Basis
from knoop_torch.streams import sampling
from tests.helpers import batches, curved, every_statistic, leaders, normal, planted, route


def check(device):
    X, y = planted(120, 16)
    X[:, 9], X[:, 10] = 1, X[:, 11] + 0.1 * X[:, 10]
    X, y = X.to(device), y.to(device)
    gappy = X.where(normal(120, 16, seed=1).to(device) < 2, torch.nan)
    tall, wide = ([part.to(device) for part in planted(*shape)] for shape in ((600, 8), (100, 600)))
    results = [
        screen(X, y),
        screen(X, y > 0, top_k="cv"),
        screen(X, torch.stack([y, X[:, 0]], dim=1), groups=None),
        screen(*tall, statistic=Ridgeless(solver="lstsq"), test="paper", top_k=4),
        screen(X, y, statistic=Ridgeless(1.0), covariance=torch.eye(16)),
        *(screen(*tall, statistic=statistic, top_k=4) for statistic in every_statistic()),
        screen(X, y, statistic=lambda design, t: (design * t[:, None, None]).sum(0).abs()),
        screen(X, y, sampler=lambda Z: Z.roll(Z.shape[1], 0)),
        screen(X.cpu(), y.cpu(), device=device),
        screen(*tall),
        screen(*wide),
        screen(batches(X, y)),
        screen(batches(tall[0], tall[1] > 0), top_k="cv"),
        screen(X, y, draws=2),
        screen(gappy, y),
        screen(*planted(600, 8), top_k="cv", device=device),
        screen(*planted(600, 8), top_k="auto", statistic="reweighted", device=device),
        screen(X, y, top_k="auto"),
    ]
    Z, bent = (part.to(device) for part in curved(400, 10))
    Z[:, 7] = Z[:, 8] + Z[:, 9]
    nonlinear = [
        screen(Z, bent, draws=2),
        screen(Z, bent > 0, groups=[0, 1, 2, 3, 4, 4, 4, 5, 6, 7]),
        screen(Z, torch.stack([bent, bent.exp()], dim=1)),
        screen(Z[:, :6], bent, covariance=torch.eye(6)),
        screen(batches(Z, bent)),
        screen(Z, bent > 0, top_k="auto"),
    ]
    with patch.object(sampling, "_MOST_ROWS", 200):
        nonlinear += [screen(Z, bent), screen(Z, bent > 0), screen(batches(Z, bent))]
        nonlinear.append(screen(Z, bent, sample_weight=1 + torch.arange(400) % 2))
    with patch.multiple("knoop_torch.knockoffs.covariance", _MOST_EXACT_ROWS=50, _LEADING=8):
        results.append(screen(*wide, statistic="reweighted"))
    assert all(route(result) == "nonlinear" for result in nonlinear)
    results += nonlinear
    noisy = [y + 0.3 * normal(120, seed=seed).to(device) for seed in (1, 2)]
    Y = torch.stack([y, *noisy, y.where(y > -3, torch.nan), y > 0, noisy[0] > 0], dim=1)
    results += [
        *screen_each(X, Y).values(),
        *screen_each(X.cpu(), Y[:, :2], device=device).values(),
    ]
    results += screen_each(wide[0], {"a": wide[1], "b": -wide[1]}, keep=[0]).values()
    results += screen_each(Z, {"a": bent, "b": -bent}).values()
    results += [*studies(X, y, Z, bent), *networks(X, y)]
    assert screen(Z, Z[:, 0]).indices.tolist() == [0]
    for result in results:
        assert result.mask.device == result.scores.device == X.device
        assert leaders(result) == [0, 1, 2, 3], result
    for result in (results[0], nonlinear[0], nonlinear[1]):
        assert result.effects()["direction"][3] == "rises"
    for result in (nonlinear[0], screen(Z, bent.round().clamp(-1, 1))):
        assert result.interactions()["features"].tolist() == [("x0", "x1")]
    assert copy.copy(results[0]).scores.device == X.device
    assert sample_knockoffs(X).device == X.device
    A = normal(10, 30)
    A[1] = A[0]
    for solver in ("auto", "cholesky", "lstsq", "pinv"):
        found = solve_ridgeless(A.to(device), y[:10], solver=solver).cpu()
        torch.testing.assert_close(found, torch.linalg.pinv(A) @ y[:10].cpu(), atol=1e-4, rtol=0)
    for compact in (False, True):
        gate = KnoopGate.from_screening(results[0], compact=compact)
        assert gate(X).device == X.device and gate(X)[:, :4].cpu().equal(X[:, :4].cpu())
        gate.mask.copy_(torch.arange(16) > 10)
        assert gate(X)[:, -5:].cpu().equal(X[:, -5:].cpu()) and not gate(X)[:, :-5].any()
    pairs = Basis(normal(5, 66_000).to(device), torch.arange(66_000, device=device) // 2)
    values = normal(3, 66_000)
    found = pairs.group_sums(values.to(device)).cpu()
    torch.testing.assert_close(found, values.view(3, -1, 2).sum(dim=2))


def studies(X, y, Z, bent):
    """Yield screenings of declared rows and special targets."""
    rows = torch.arange(400, device=X.device)
    slow = (normal(400).cumsum(0) / 10 + normal(40)[rows.cpu() // 10]).to(X.device)
    declared = {"clusters": rows // 10, "series": True, "sample_weight": 1 + rows % 2}
    yield screen(Z[:, :5], bent + slow, keep=[2, 3], **declared)
    yield screen(X, y + slow[:120], clusters=rows[:120] // 10, keep=0)
    yield screen(
        Z[:, :5], torch.stack([(rows % 5 > 0).float(), (-bent).exp()], dim=1), task="survival"
    )
    gaps = torch.stack([rows % 3 == 0, rows % 3 == 1], dim=1)
    yield screen(Z[:, :5], bent[:, None].where(~gaps, torch.nan))
    yield screen(X.repeat(2, 1), y.round().repeat(2), task="ordinal")
    yield screen(X.repeat(2, 1), y.repeat(2), clusters=rows[:240] % 120)
    yield screen(X[:, :5], y, sample_weight=1 + rows[:120] % 2, top_k="auto")


def networks(X, y):
    """Yield screenings of slices, of codes, and of a trained model."""
    images = X[..., None, None] + 0.1 * normal(120, 16, 4, 5).to(X.device)
    yield (result := screen(images, y, dim=1))
    for compact in (False, True):
        gated = KnoopGate.from_screening(result, compact=compact)(images)
        assert gated[:, :4].cpu().equal(images[:, :4].cpu())
    tokens = normal(400, 6, 12).to(X.device)
    yield screen(batches(tokens, tokens[:, :4, 7].sum(dim=1)), dim=1)
    numbers, target = planted(1200, 5, 3)
    codes = torch.arange(1200)[:, None] % torch.tensor([150, 7, 131])
    target = target + normal(150, seed=3)[codes[:, 0]]
    inputs = numbers[:, :3], codes, numbers[:, 3:]
    yield screen([part.to(X.device) for part in inputs], target.to(X.device))
    model = torch.nn.Sequential(torch.nn.Identity(), torch.nn.Linear(16, 1, bias=False))
    model[1].weight.data = (torch.arange(16) < 4).float()[None]
    for layer in (None, "0"):
        yield screen_model(model.to(X.device), X, y, layer=layer)


def check_the_rules(device):
    values, at = normal(3, 3).to(device), torch.tensor([0, 0, 1], device=device)
    for unrepeatable in (
        lambda: values.nanmedian(dim=0),
        lambda: values.cumsum(0),
        lambda: values.index_add(0, at, values),
        lambda: values.index_put((at,), values),
    ):
        with pytest.raises(RuntimeError, match="not deterministic"):
            unrepeatable()


def check_the_traffic(device, watching):
    with watching() as watch:
        for shape in ((300, 60), (3000, 10), (100, 600)):
            screen(*(part.to(device) for part in planted(*shape)))
    assert watch.leaving < 100

    X, y = planted(300_000, 20)
    expected = screen(X, y, statistic="reweighted")
    for data in ((X, y), (X.to_sparse(), y), (batches(X, y, len(X)),)):
        with watching() as watch:
            result = screen(*data, device=device)
        assert 0 < watch.arriving < X.numel() / 4 and result.mask.cpu().equal(expected.mask)

    full = patch("knoop_torch.runtime.memory.available_memory", lambda _: 2**20)
    with watching() as watch, full, pytest.raises(ValueError, match="GiB"):
        screen(X.view(600, -1), y[:600], device=device)
    assert watch.arriving == 0


if __name__ == "__main__":
    from tests.programs.simulated_device import DEVICE, Traffic, simulating

    with simulating():
        check_the_rules(DEVICE)
        check(DEVICE)
    with patch("knoop_torch.runtime.memory._CARD_CELLS", 2**20):
        check_the_traffic(DEVICE, lambda: simulating(Traffic()))
    print("checked")
