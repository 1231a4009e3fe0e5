"""Reports that come unevenly: the time that each covers, and the sign that one holds a backlog."""

import numpy as np

from compartments.support.arrays import Floats, Integers

_FEWEST_GAPS = 3


def since_last(last: Integers) -> tuple[Integers, int]:
    """The first row of each report that ends at these rows, and how many one usually covers.

    The earliest covers the time since the start.
    """
    first = np.r_[np.minimum(last[:1], 1), last[:-1] + 1]
    spans = np.sort((last - first + 1)[min(1, len(last) - 1) :])
    return first, int(spans[(len(spans) - 1) // 2]) if len(spans) else 1


def backlog(first: Integers, last: Integers, values: Floats) -> tuple[float, bool] | None:
    """How much larger than its neighbours a value is after a gap, if it seems to hold the gap's.

    Also whether the gaps are written as zeros. Where a value is simply missing, the next is not
    larger; where the report was put off, the next covers it too.
    """
    for zeros in (False, True):
        kept = values > 0 if zeros else ~np.isnan(values)
        begins, ends, counts = first[kept], last[kept], values[kept]
        covered = np.diff(ends, prepend=begins[:1] - 1) / (ends - begins + 1)
        ordinary = np.flatnonzero(covered == 1)
        if len(ordinary) < 2:
            continue
        late = np.flatnonzero(covered > 1)
        late = late[(late > ordinary[0]) & (late < ordinary[-1])]
        usual = np.expm1(np.interp(ends[late], ends[ordinary], np.log1p(np.abs(counts[ordinary]))))
        # Among small counts a zero is no gap, and a large one after it is chance.
        clear = usual >= (5 if zeros else 1)
        late, ratios = late[clear], counts[late[clear]] / usual[clear]
        # On the log scale, most must be nearer to the whole gap's count than to one row's.
        nearer = int(np.sum(ratios > np.sqrt(covered[late])))
        if len(late) >= _FEWEST_GAPS and nearer >= max(_FEWEST_GAPS, 0.7 * len(late)):
            return float(np.median(ratios)), zeros
    return None
