"""How much memory a test needs, and how much there is."""

import os
import resource
from pathlib import Path

from misspec.errors import InputError

# `benchmarks/growth.py` measures that these cover every command: the interpreter and its blocks,
# and then so many bytes for each row, and for each cell of the design.
FIXED_BYTES, ROW_BYTES, CELL_BYTES = 500_000_000, 500, 40
# A container's limit stands in one of these.
CONTROL_GROUPS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def needed_bytes(rows: int, columns: int) -> int:
    return FIXED_BYTES + rows * (ROW_BYTES + CELL_BYTES * columns)


def most_bytes() -> int:
    """The least of the machine's memory and the limits of a container, `ulimit` and SLURM."""
    limits = [path.read_text().strip() for path in map(Path, CONTROL_GROUPS) if path.is_file()]
    limits += [str(resource.getrlimit(resource.RLIMIT_AS)[0])]
    slurm = int(os.environ.get("SLURM_MEM_PER_NODE", 0)) * 2**20
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(physical, slurm or physical, *map(int, filter(str.isdigit, limits)))


def check_memory(rows: int, columns: int, advice: str) -> None:
    if (needed := needed_bytes(rows, columns)) > 2 * FIXED_BYTES and needed > (
        most := most_bytes()
    ):
        raise InputError(
            f"{rows:,} rows by {columns:,} columns need about {needed / 1e9:.1f} GB of memory, and "
            f"there are {most / 1e9:.1f}. {advice}"
        )
