"""The errors that dcenv raises for a user's mistake, as opposed to its own faults."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message says where, what, and what to do; the command line prints it and exits 2."""


class SetupError(InputError):
    """Bad input that a policy met but did not cause, such as a solver's missing licence. It ends the run.

    Any other error that is raised while a policy plans or decides fails that policy alone.
    """

    policy: str | None = None
    """The label of the policy that met it, once a run knows."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists the choices if none is near."""
    choices = list(known)
    near = get_close_matches(word, choices, n=1)
    if near:
        return f"Did you mean {near[0]!r}?"
    more = ", ..." if len(choices) > 20 else "."
    return f"Choose from: {', '.join(choices[:20])}{more}" if choices else "There are none."


class PolicyError(RuntimeError):
    """No policy of a run finished, so there are no results."""


def position_of(kind: str, name: str, known: Sequence[str]) -> int:
    if name not in known:
        raise InputError(f"unknown {kind} {name!r}. {suggest(name, known)}")
    return known.index(name)
