"""The paper's evaluation, for `mmvram paper`: each figure's cases, its result file and its plot."""
