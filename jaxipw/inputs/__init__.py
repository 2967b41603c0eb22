"""Data frames to checked arrays, with the user's labels kept beside them."""

from jaxipw.inputs._characteristics import Characteristic, read_characteristics
from jaxipw.inputs._clones import FREE, Decision, Protocol, read_clones, start_within
from jaxipw.inputs._columns import Table
from jaxipw.inputs._design import DesignMatrix
from jaxipw.inputs._follow_up import FollowUp, read_subjects
from jaxipw.inputs._labels import Labels, find_arm, match
from jaxipw.inputs._parts import read_subgroups, split_imputations
from jaxipw.inputs._periods import read_periods
from jaxipw.inputs._stays import Stays, read_stays
from jaxipw.inputs._subjects import Subjects
from jaxipw.inputs._target import Target
from jaxipw.inputs._times import Ties, as_horizon, as_length, as_times
