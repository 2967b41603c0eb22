"""How many replicates are computed at once, and by how many threads."""

from typing import NamedTuple

# On a CPU, a chunk whose working set leaves the cache is slower than several that fit.
CPU_CHUNK_BYTES = 4_000_000
# The chunk size ignores the number of replicates, so that another number compiles nothing. These
# caps bound the padding that a short run of a small task pays for that.
_CPU_CHUNK_REPLICATES = 64
_ACCELERATOR_CHUNK_REPLICATES = 4096


class Budget(NamedTuple):
    memory: float
    bytes_per_replicate: float
    chunk_size: int | None

    def divide(self, platform: str, threads: int) -> tuple[int, int]:
        """Return the chunk size, and how many of `threads` can each hold such a chunk."""
        chunk = self.chunk_size or self._largest_chunk(platform, self.memory / threads)
        return chunk, _clip(self.memory / (chunk * self.bytes_per_replicate), threads)

    def _largest_chunk(self, platform: str, memory: float) -> int:
        if platform == "cpu":
            fitting = min(memory, CPU_CHUNK_BYTES) / self.bytes_per_replicate
            # A power of 2 fills the vector registers.
            return 1 << (_clip(fitting, _CPU_CHUNK_REPLICATES).bit_length() - 1)
        return _clip(memory / self.bytes_per_replicate, _ACCELERATOR_CHUNK_REPLICATES)


def _clip(count: float, most: int) -> int:
    return max(1, min(int(count), most))
