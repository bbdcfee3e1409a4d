"""The pipeline and the gate on one device. Run as a program, that is the simulated one."""

import torch

from knoop_torch import KnoopGate, Neural, Ridgeless, sample_knockoffs, screen, solve_ridgeless
from tests.helpers import batches, curved, leaders, normal, planted, route


def check(device):
    X, y = planted(120, 16)
    X[:, 9], X[:, 10] = 1, X[:, 11] + 0.1 * X[:, 10]
    X, y = X.to(device), y.to(device)
    tall, wide = ([part.to(device) for part in planted(*shape)] for shape in ((600, 8), (100, 600)))
    results = [
        screen(X, y),
        screen(X, y > 0, top_k="cv"),
        screen(X, torch.stack([y, X[:, 0]], dim=1), groups=None),
        screen(*tall, statistic=Ridgeless(solver="lstsq"), test="paper", top_k=4),
        screen(X, y, statistic=Ridgeless(1.0), covariance=torch.eye(16)),
        screen(X, y, statistic=Neural(hidden=8, steps=8), top_k=4),
        screen(X, y, statistic=lambda design, t: (design * t[:, None, None]).sum(0).abs()),
        screen(X, y, sampler=lambda Z: Z.roll(Z.shape[1], 0)),
        screen(X.cpu(), y.cpu(), device=device),
        screen(*tall),
        screen(*wide),
        screen(batches(X, y)),
        screen(batches(tall[0], tall[1] > 0), top_k="cv"),
        screen(X, y, draws=2),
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
    assert all(route(result) == "nonlinear" for result in nonlinear)
    results += nonlinear
    assert screen(Z, Z[:, 0]).indices.tolist() == [0]
    for result in results:
        assert result.mask.device == result.scores.device == X.device
        assert leaders(result) == [0, 1, 2, 3], result
    assert sample_knockoffs(X).device == X.device
    A = normal(10, 30)
    A[1] = A[0]
    for solver in ("auto", "cholesky", "lstsq", "pinv"):
        found = solve_ridgeless(A.to(device), y[:10], solver=solver).cpu()
        torch.testing.assert_close(found, torch.linalg.pinv(A) @ y[:10].cpu(), atol=1e-4, rtol=0)
    for compact in (False, True):
        gate = KnoopGate.from_screening(results[0], compact=compact)
        assert gate(X).device == X.device and gate(X)[:, :4].cpu().equal(X[:, :4].cpu())


if __name__ == "__main__":
    from knoop_torch.runtime import seeding
    from tests.programs.simulated_device import DEVICE, SimulatedDevice, device_generator

    class KeepsDataOnDevice(SimulatedDevice):
        largest = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if op is torch.ops.aten._to_copy.default and args[0].device == DEVICE:
                leaving = (kwargs or {}).get("device", DEVICE) != DEVICE
                self.largest = max(self.largest, leaving * args[0].numel())
            return super().__torch_dispatch__(op, types, args, kwargs)

    on_host = seeding._generator_on
    seeding._generator_on = lambda at, seed: (
        device_generator(seed) if at == DEVICE else on_host(at, seed)
    )
    with SimulatedDevice():
        check(DEVICE)
    with KeepsDataOnDevice() as watch:
        for shape in ((300, 60), (3000, 10), (100, 600)):
            screen(*(part.to(DEVICE) for part in planted(*shape)))
    assert watch.largest < 100
    print("checked")
