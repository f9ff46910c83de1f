import numpy as np
from .metrics import AxisMetric
def run_with_pilot(run, density, starts, settings):
    return run(AxisMetric.scaling(np.ones(len(starts[0]))), starts, settings)
