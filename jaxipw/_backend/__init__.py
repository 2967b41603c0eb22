"""All that is about XLA and not about statistics."""

from jaxipw._backend._algebra import CACHED, combine, safe_divide, sum_in_blocks, sum_leading
from jaxipw._backend._calls import default_device, run_compiled
from jaxipw._backend._code import Trace, code_digest, digest_of, equations_in, seen_part, trace_of
from jaxipw._backend._executables import executable, replicate_options
from jaxipw._backend._fingerprint import attributes, fingerprint
from jaxipw._backend._foreign import (
    UNTRACEABLE,
    explained,
    lacks_reverse_mode,
    name_of,
    why_untraceable,
)
from jaxipw._backend._identity import settings
from jaxipw._backend._lapack import without_deadlock
from jaxipw._backend._memo import Memo
from jaxipw._backend._padding import COLUMNS, SMALL, bucket, resize, round_up, slot_bucket
from jaxipw._backend._platforms import (
    ACCELERATOR_NUMBERS,
    by_platform,
    in_any_lane,
    map_each,
    map_in_batches,
)
from jaxipw._backend._precision import pinned_settings, require_float64, usual_rules
from jaxipw._backend._recurrence import Links, along, carried, linked_recurrence, recurrence, shift
from jaxipw._backend._sorting import count_up_to, namespace, put, running_count, search, sort_within

__all__ = [
    "ACCELERATOR_NUMBERS",
    "CACHED",
    "COLUMNS",
    "SMALL",
    "UNTRACEABLE",
    "Links",
    "Memo",
    "Trace",
    "along",
    "attributes",
    "bucket",
    "by_platform",
    "carried",
    "code_digest",
    "combine",
    "count_up_to",
    "default_device",
    "digest_of",
    "equations_in",
    "executable",
    "explained",
    "fingerprint",
    "in_any_lane",
    "lacks_reverse_mode",
    "linked_recurrence",
    "map_each",
    "map_in_batches",
    "name_of",
    "namespace",
    "pinned_settings",
    "put",
    "recurrence",
    "replicate_options",
    "require_float64",
    "resize",
    "round_up",
    "run_compiled",
    "running_count",
    "safe_divide",
    "search",
    "seen_part",
    "settings",
    "shift",
    "slot_bucket",
    "sort_within",
    "sum_in_blocks",
    "sum_leading",
    "trace_of",
    "usual_rules",
    "why_untraceable",
    "without_deadlock",
]
