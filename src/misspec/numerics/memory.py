"""How much memory a test needs, and how much there is."""

import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from misspec.errors import TooLarge

# A linear model's test takes so much for the interpreter and its blocks, for each row, and for each
# cell of the design. `benchmarks/growth.py` measures that this covers it.
FIXED_BYTES, ROW_BYTES, CELL_BYTES = 900_000_000, 150, 34
# A repair adds so many times what that test takes for its rows.
REPAIR_WEIGHT = 6
# A job may need as little as this share of what is reckoned.
LEAST_SHARE = 0.7
FEWER_ROWS = (
    "Use fewer columns, or a `subset` of the rows. A Parquet table with partitioned=True holds "
    "only a sample of its rows in memory."
)
# A container's limit stands in one of these.
CONTROL_GROUPS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def bytes_for(rows: int, columns: int, weight: float = 1) -> int:
    """Beyond the fixed part. `weight` is the multiple of a linear model's need."""
    return int(weight * rows * (ROW_BYTES + CELL_BYTES * columns))


def most_bytes() -> int:
    """The least of the machine's memory and the limits of a container, `ulimit` and SLURM."""
    limits = [path.read_text().strip() for path in map(Path, CONTROL_GROUPS) if path.is_file()]
    limits += [str(resource.getrlimit(resource.RLIMIT_AS)[0])]
    slurm = int(os.environ.get("SLURM_MEM_PER_NODE", 0)) * 2**20
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(physical, slurm or physical, *map(int, filter(str.isdigit, limits)))


def check_memory(rows: int, columns: int, weight: float = 1, advice: str = FEWER_ROWS) -> None:
    needed = FIXED_BYTES + bytes_for(rows, columns, weight)
    if needed > 1.5 * FIXED_BYTES and LEAST_SHARE * needed > (most := most_bytes()):
        raise TooLarge(
            f"{rows:,} rows by {columns:,} columns need about {needed / 1e9:.1f} GB of memory, and "
            f"there are {most / 1e9:.1f}. {advice}"
        )


@contextmanager
def within_memory() -> Iterator[None]:
    """For a job that passed the check, and still did not fit."""
    try:
        yield
    except MemoryError as error:
        raise TooLarge(f"The memory ran out. {FEWER_ROWS}") from error
