"""Choosing among given decisions: what `sj.select` returns, and sizes to plan it with."""

from simjax.selection._ordinal import alignment_probability, pilot_size, subset_size
from simjax.selection._result import Selection
from simjax.selection._stopping import stopping_margin

__all__ = ["Selection", "alignment_probability", "pilot_size", "stopping_margin", "subset_size"]
