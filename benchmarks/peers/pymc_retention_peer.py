"""pymc-marketing's shifted beta-geometric posterior with nutpie, for a cohort on standard input."""

import json
import sys

import numpy as np
import pandas as pd
from pymc_extras.prior import Prior
from pymc_marketing.clv import ShiftedBetaGeoModel
from pymc_timing import timed_routes

counts = np.array(json.load(sys.stdin))
# A row a customer, with the period in which they were last active. The last period means that they still are.
recency = np.repeat(np.arange(1, len(counts) + 1), -np.diff(counts, append=0))
customers = pd.DataFrame(
    {"customer_id": range(len(recency)), "recency": recency, "T": len(counts), "cohort": "a"}
)
priors = {
    "alpha": Prior("LogNormal", mu=0, sigma=1, dims="cohort"),
    "beta": Prior("LogNormal", mu=1, sigma=1, dims="cohort"),
}
retention = ShiftedBetaGeoModel(model_config=priors)
retention.build_model(customers)
print(json.dumps(timed_routes(retention.model, ["alpha", "beta"])))
