"""The `jaxncc` process: the command line, with the settings that only a whole process may change."""

import gc
import sys

from jaxncc.cli import cache, main
from jaxncc.models import settings


def run() -> None:
    """Run one command with the compile cache."""
    command = sys.argv[1] if sys.argv[1:] and "--help" not in sys.argv else None
    is_brief = command in ("fit", "demo")
    folder = cache.open_cache() if is_brief or command in ("simulate", "table1", "power") else None
    if is_brief:
        settings.folder, settings.once = folder, True
    elif folder is not None:
        cache.lend_to_jax(folder)
    # Importing makes a great many objects and no garbage, and collecting would take a fifth of the time.
    gc.set_threshold(2_000_000 if is_brief else 100_000)
    try:
        main()
    finally:
        gc.freeze()
        if folder is not None:
            cache.prune(folder)


if __name__ == "__main__":
    run()
