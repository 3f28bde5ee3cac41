"""How Python collects garbage in the processes that dcenv owns."""

import gc


def collect_garbage_seldom() -> None:
    """Search the oldest objects a tenth as often. Most are libraries', and are searched anew as more load."""
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young, middle, 10 * old)
