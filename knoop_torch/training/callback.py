"""Fitting a module's gates from its training data."""

import inspect
import os
from collections.abc import Callable, Collection
from contextlib import ExitStack
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar, cast

import torch
from lightning import Callback, LightningModule, Trainer

from knoop_torch.data.arrays import on_host
from knoop_torch.gate import KnoopGate
from knoop_torch.knockoffs.recursion import Sampler
from knoop_torch.options import given
from knoop_torch.result.screening import Screening, dumps, loads
from knoop_torch.runtime.files import PathLike
from knoop_torch.runtime.messages import check_choice, check_integer, listing, warn
from knoop_torch.statistics import STATISTICS
from knoop_torch.statistics.base import Statistic
from knoop_torch.statistics.custom import CustomStatistic
from knoop_torch.training.copies import (
    hand_masks_to_copies,
    restore_averaging,
    stop_averaging_masks,
)
from knoop_torch.training.fitting import Fitting, Lender
from knoop_torch.training.gates import (
    gates_in,
    set_open,
    share_masks,
    unsized_gates,
    waiting_gates,
)
from knoop_torch.training.internals.packages import stop_explaining
from knoop_torch.training.internals.spawning import hand_back
from knoop_torch.training.internals.takeover import (
    averages_unbuilt_layers,
    early_batches,
    take_over,
)
from knoop_torch.training.loaders import training_batches
from knoop_torch.training.outputs import described_gates, log_hyperparameters, of_callback, save
from knoop_torch.training.startup import starting

Init = TypeVar("Init", bound=Callable[..., None])
if TYPE_CHECKING:
    StatisticName = str
else:
    # LightningCLI lists and checks the names that it finds in the signature.
    StatisticName = Literal[tuple(STATISTICS)]


def _suggesting(init: Init) -> Init:
    """Answer an unknown keyword with the nearest known one."""

    @wraps(init)
    def checked(self: Any, **options: Any) -> None:
        for name in options:
            check_choice("option", name, list(inspect.signature(init).parameters)[1:])
        init(self, **options)

    return cast(Init, checked)


class KnoopCallback(Callback):
    """Screen the training data once, and fit every `KnoopGate` in the module that has no mask yet.

    It screens what the gates get: the batches' inputs, or the output of any layer. Gates on several
    inputs share one screening. A masking gate has its mask from this callback's `on_fit_start` on.
    A compact gate has it earlier, so that `setup` and `configure_model` can size layers from its
    `out_features`, which needs Lightning 2.6. A resumed run keeps its mask. The result is
    `screening`; it is saved beside the checkpoints, and the number kept is logged as
    "features_kept". The options, the rule and the selected names are logged as hyperparameters.

    Args:
        unpack: Takes a batch to `(X, y)`, where the target cannot be told from the inputs.
        at_epoch: The epoch, counted from 0, at whose start to screen. Until then a masking gate
            passes everything, so that the layers before it can learn.
        cache: A folder in which the runs of a sweep share their screenings. One is reused only for
            the same rows, options and version of the package.
        enabled: False lets the gates pass everything, for a baseline.
        fdr: The false discovery rate. It is 0.1 unless this or `top_k` is given.
        top_k: Keep this many features, or as many as "auto" or "cv" finds best on held-out rows.
        min_features: Fill a smaller selection up from the ranking.
        statistic: A built-in statistic, by name or as an object, or a function as for `screen`.
        test: "paper" is the paper's test, which has no guarantee.
        layers: Each feature gets `2**layers - 1` knockoff copies.
        draws: How many knockoff draws to aggregate.
        task: "auto" takes it from a `TableDataModule`, or else tells it from y.
        categorical: Names or positions of the features that hold category codes. A matrix of
            integers beside floats does so anyway.
        feature_names: A name for each feature of the gates, in the order of the batch's inputs.
        keep: Names or positions of covariates: always selected, adjusted for, and not tested.
        sample_weight: The column of X with the weights, unless the batches carry them.
        clusters: The column of X with the clusters' labels, unless the batches carry them.
        series: Whether the loader gives the rows in time order, unless the batches carry times.
        groups: "auto" tests as one what cannot be told apart. Or None, or a label per feature.
        covariance: The true covariance of X, where it is known.
        sampler: A function from a matrix to one knockoff of it, in place of Gaussian knockoffs.
        cv_model: The model that `top_k="cv"` scores, as for `screen`.
        seed: One seed gives one result on one device.
        device: Where to screen. By default on the trainer's device.
        progress: Whether to show progress bars. By default on long work in a terminal or notebook.
    """

    # These belong to a run, and are not pickled. `_held` has the hooks of an unfinished start-up.
    _held: ExitStack | None = None
    _fitting: Fitting | None = None
    _screened = _restored = False
    # The defaults are for a callback that was pickled without them.
    at_epoch, enabled = 0, True
    cache: PathLike | None = None
    _opened: Collection[str] = ()

    @_suggesting
    def __init__(
        self,
        *,
        unpack: Callable[[Any], Any] | None = None,
        at_epoch: int = 0,
        cache: str | Path | None = None,
        enabled: bool = True,
        fdr: float | None = None,
        top_k: int | Literal["auto", "cv"] | None = None,
        min_features: int = 0,
        statistic: StatisticName | Statistic | CustomStatistic = "auto",
        test: Literal["calibrated", "paper"] = "calibrated",
        layers: int = 3,
        draws: int = 1,
        task: Literal["auto", "regression", "classification", "ordinal", "survival"] = "auto",
        categorical: Any = None,
        feature_names: Any = None,
        keep: Any = None,
        sample_weight: str | None = None,
        clusters: str | None = None,
        series: bool = False,
        groups: Any = "auto",
        covariance: Any = None,
        sampler: Sampler | None = None,
        cv_model: Any = None,
        seed: int = 0,
        device: str | torch.device | None = None,
        progress: bool | None = None,
    ) -> None:
        if unpack is not None and not callable(unpack):
            raise TypeError(f"unpack must be a function from a batch to (X, y), not {unpack!r}.")
        self.unpack, self.screen_options = unpack, given(locals())
        self.at_epoch = check_integer("at_epoch", at_epoch, 0)
        if not isinstance(cache, str | os.PathLike | None):
            raise TypeError(f"cache must be the path of a folder, but it is {cache!r}.")
        if not isinstance(enabled, bool):
            raise TypeError(f"enabled must be True or False, but it is {enabled!r}.")
        self.cache, self.enabled = cache, enabled
        self.screening: Screening | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Prepare to fit or restore the gates. Only a compact one needs that before the model."""
        stop_explaining()
        if stage == "fit":
            self._screened = self._restored = False
            hand_back(trainer, self)
            share_masks(trainer)
            self._held = ExitStack()
            if unsized_gates(pl_module) or averages_unbuilt_layers(trainer):
                self._take_over(trainer, self)
            else:
                self._held.enter_context(starting(pl_module, partial(self._take_over, trainer)))
        elif not self.enabled:
            set_open(waiting_gates(pl_module), True)
        elif unsized_gates(pl_module):
            self._held = take_over(trainer, self, lambda: None)
        elif self.at_epoch:
            set_open(waiting_gates(pl_module), True)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Fit the gates that the checkpoint has not, and save the screening."""
        if not gates_in(pl_module):
            raise ValueError(
                f"KnoopCallback found no KnoopGate in {type(pl_module).__name__}. Add one in "
                "front of the network: self.gate = KnoopGate(in_features)."
            )
        if not trainer.strategy.restore_checkpoint_after_setup:
            self._finish_start(trainer)
            self._save(trainer)
        # TensorBoard writes hparams.yaml once, right after this hook.
        self._log_hyperparameters(trainer, None if self._opened else self.screening)

    def on_sanity_check_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Fit the gates now if the strategy restores late, or if a tuner's trial comes first."""
        if self._held is not None:
            self._finish_start(trainer)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save a screening that was restored late, drop one that is outdated, and log the size."""
        if self._held is not None:
            self._finish_start(trainer)
        outdated = self.screening and not described_gates(self.screening, trainer)
        done = self._restored and self.screening and not outdated
        if self.at_epoch and self.enabled:
            # A checkpoint from before that epoch has brought its gates back open.
            masking = [name for name, gate in gates_in(pl_module).items() if not gate.compact]
            self._opened = () if done and trainer.current_epoch >= self.at_epoch else masking
        closed = self._close_if_due(trainer)
        if closed or outdated or trainer.strategy.restore_checkpoint_after_setup:
            self._save(trainer)
        if not self._open_gates(trainer):
            self._log_size(trainer, pl_module)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Close the open gates at `at_epoch`."""
        if self._close_if_due(trainer):
            self._save(trainer)
            self._log_size(trainer, pl_module)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        """Watch what the newly fitted gates get."""
        if self._fitting is not None:
            self._fitting.watch(batch)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any
    ) -> None:
        """Raise if a gate gets other columns than were screened."""
        if self._fitting is not None:
            self._fitting.compare()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Finish that check, if training was too short for it, and warn of gates that are open."""
        if gates := self._open_gates(trainer):
            warn(
                f"Training ended before epoch {self.at_epoch}, so gate {listing([*gates])} was not "
                "screened, and passes everything. Lower at_epoch, or train on."
            )
        fitting, self._fitting = self._fitting, None
        if fitting is not None:
            fitting.conclude()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Remove all hooks, and fit again the gates that a tuner has reset after its trial."""
        self._release()
        restore_averaging(trainer)
        if stage == "fit" and self._screened:
            self._fit(trainer, training_batches)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """Leave nothing of the callback's on the module or the trainer."""
        self._release()
        restore_averaging(trainer)
        if self._fitting is not None:
            self._fitting.pause()
        if not self.at_epoch:
            # Reset the open gates, or a later fit would take them for fitted.
            set_open(self._open_gates(trainer), False)

    def state_dict(self) -> dict[str, Any]:
        """Keep the screening in the checkpoint, in its own versioned format."""
        return {"screening": dumps(self.screening)} if self.screening else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the screening."""
        text, self._restored = state_dict.get("screening"), True
        self.screening = loads(text, "The checkpoint's screening") if text else None

    def __getstate__(self) -> dict[str, Any]:
        options = on_host(self.screen_options)
        return vars(self) | {"_held": None, "_fitting": None, "screen_options": options}

    def _take_over(self, trainer: Trainer, caller: Callback | None = None) -> None:
        assert self._held is not None
        fit = partial(self._fit, trainer, early_batches)
        self._held.enter_context(take_over(trainer, caller, fit))

    def _release(self) -> None:
        held, self._held = self._held, None
        if held is not None:
            held.close()

    def _finish_start(self, trainer: Trainer) -> None:
        self._release()
        share_masks(trainer)
        self._fit(trainer, training_batches)
        hand_masks_to_copies(trainer)
        stop_averaging_masks(trainer)

    def _fit(self, trainer: Trainer, lend: Lender) -> None:
        """Fit the waiting gates that can be fitted before training, and open the others."""
        if not (gates := waiting_gates(trainer.lightning_module)):
            return
        if not self.enabled:
            set_open(gates, True)
            return
        if self.at_epoch and (compact := [*unsized_gates(trainer.lightning_module)]):
            raise ValueError(
                f"at_epoch={self.at_epoch} needs masking gates, but {listing(compact)} is compact, "
                "and the layers behind it cannot change their size in training. Use compact=False, "
                "or fit that gate first, with gate.fit(X, y)."
            )
        # The last fit's `Fitting` was kept until here, for the input check after a tuner's trial.
        if not self._screened or self._fitting is None:
            self._fitting = Fitting(self.unpack, self.screen_options, self.cache)
            self._screened = True
        if not self.at_epoch:
            gates = self._fitting.before_training(trainer, gates, lend)
            self.screening = next(iter(self._fitting.screenings.values()), None)
        set_open(gates, True)
        self._opened = {*self._opened, *gates}

    def _open_gates(self, trainer: Trainer) -> dict[str, KnoopGate]:
        """Return the gates that still pass everything, and wait for their screening."""
        names = gates_in(trainer.lightning_module).items()
        return {name: gate for name, gate in names if name in self._opened and gate.mask.all()}

    def _close_if_due(self, trainer: Trainer) -> bool:
        """Screen what the open gates get, once their epoch has come."""
        if trainer.current_epoch < self.at_epoch or not (gates := self._open_gates(trainer)):
            return False
        self._fitting = self._fitting or Fitting(self.unpack, self.screen_options, self.cache)
        self._fitting.in_training(trainer, gates)
        self.screening, self._opened = next(iter(self._fitting.screenings.values())), ()
        return True

    def _save(self, trainer: Trainer) -> None:
        current = self.screening and described_gates(self.screening, trainer)
        if not (self._restored if current is None else current):
            self.screening = self._fitting = None
        if self.screening or not self._open_gates(trainer):
            save(self.screening, trainer)
        for name, screening in [*self._fitting.screenings.items()][1:] if self._fitting else ():
            save(screening, trainer, f"screening-{name}.json")

    def _log_hyperparameters(self, trainer: Trainer, screening: Screening | None) -> None:
        options = {"enabled": self.enabled, "at_epoch": self.at_epoch, **self.screen_options}
        log_hyperparameters(trainer, of_callback(options, screening))

    def _log_size(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._log_hyperparameters(trainer, self.screening)
        gates = self.screening and described_gates(self.screening, trainer)
        kept = float(sum(g.mask.sum() for g in gates or [*gates_in(pl_module).values()][:1]))
        shared = trainer.world_size > 1
        pl_module.log("features_kept", kept, logger=False, batch_size=1, sync_dist=shared)
        for logger in trainer.loggers:
            logger.log_metrics({"features_kept": kept}, step=trainer.global_step)
