"""Files and data frames to checked arrays, with the user's labels kept beside them."""

from jaxipw.inputs._arms_and_events import find_arm
from jaxipw.inputs._characteristics import Characteristic, read_characteristics
from jaxipw.inputs._design import DesignMatrix
from jaxipw.inputs._files._read import read_table
from jaxipw.inputs._follow_up import FollowUp, read_subjects
from jaxipw.inputs._imputations import split_imputations
from jaxipw.inputs._labels import Labels, match
from jaxipw.inputs._messages import count, listing, show
from jaxipw.inputs._stays import Stays, read_stays
from jaxipw.inputs._subgroups import read_subgroups
from jaxipw.inputs._subjects import Subjects
from jaxipw.inputs._table import Table
from jaxipw.inputs._ties import Ties
from jaxipw.inputs._times import as_horizon, as_times

__all__ = [
    "Characteristic",
    "DesignMatrix",
    "FollowUp",
    "Labels",
    "Stays",
    "Subjects",
    "Table",
    "Ties",
    "as_horizon",
    "as_times",
    "count",
    "find_arm",
    "listing",
    "match",
    "read_characteristics",
    "read_stays",
    "read_subgroups",
    "read_subjects",
    "read_table",
    "show",
    "split_imputations",
]
