"""A study, or an estimator, under its propensity weights."""

from __future__ import annotations

import numpy as np

from pandas_qba.base.batch import Batch
from pandas_qba.base.threads import one_thread
from pandas_qba.propensity.balance import Balance
from pandas_qba.propensity.scores import Propensity
from pandas_qba.propensity.weighting import Weighting
from pandas_qba.records.stage import Stage


class Weighted:
    """The people with an outcome, weighted at the central parameters."""

    def __init__(self, stage: Stage, weighting: Weighting, batch: Batch) -> None:
        with np.errstate(all="ignore"), one_thread():
            self.propensity = Propensity(stage.retained(), weighting, batch)
            self.balance = Balance(self.propensity)
        self.stage = self.propensity.stage.balanced_by(self.propensity.central)
        if batch.alive.all():
            for caution in self.balance.cautions(weighting.to):
                batch.note(*caution)
