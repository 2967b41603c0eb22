"""All that is about XLA and not about statistics."""

from jaxipw._backend._arrays import (
    ACCELERATOR_NUMBERS,
    CACHED,
    COLUMNS,
    SMALL,
    batch_size,
    bucket,
    by_platform,
    combine,
    computed_once,
    count_to,
    count_up_to,
    in_any_lane,
    map_alike,
    map_each,
    map_in_batches,
    namespace,
    put,
    resize,
    round_up,
    running_count,
    safe_divide,
    search,
    slot_bucket,
    sort_within,
    sum_in_blocks,
    sum_leading,
)
from jaxipw._backend._calls import Memo, default_device, executable, replicate_options, run_compiled
from jaxipw._backend._disk import settings
from jaxipw._backend._lanes import LANES, in_lanes
from jaxipw._backend._lapack import without_deadlock
from jaxipw._backend._recurrence import Links, along, carried, linked_recurrence, recurrence, shift
from jaxipw._backend._settings import pinned_settings, require_float64, usual_rules
from jaxipw._backend._users_code import (
    UNTRACEABLE,
    Trace,
    attributes,
    code_digest,
    digest_of,
    equations_in,
    explained,
    fingerprint,
    lacks_reverse_mode,
    name_of,
    numbers_apart,
    seen_part,
    trace_of,
    why_untraceable,
)
