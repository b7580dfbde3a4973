"""Replaying a whole path from its times alone."""

import numpy as np

from qjax.dynamics.replay import QUEUED, replay


def replayed(logged, path):
    """Each stay's start and work, and the log of the product of the shares."""
    stay, leaving = np.divmod(np.arange(2 * len(path.task)), 2)
    time = np.where(leaving, path.leave[stay], path.enter[stay])
    run, station = logged.log.task_realization[path.task], logged.arrays.place_station[path.place]
    marks = np.lexsort((-leaving, time, run[stay], station[stay]))
    path, start = path._replace(work=np.empty(len(run))), np.empty(len(run))
    log_shares = replay(logged.arrays, path, marks, np.empty(len(run), QUEUED), start)
    return start, path.work, log_shares
