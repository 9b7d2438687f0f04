"""Print the installed versions of all that laminarflow needs, for docker/requirements.txt."""

from importlib.metadata import distribution

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def pinned(name: str, extras: frozenset[str], seen: set[tuple[str, frozenset[str]]]) -> set[str]:
    lines = set()
    for requirement in map(Requirement, distribution(name).requires or []):
        marker = requirement.marker
        if marker and not any(marker.evaluate({"extra": extra}) for extra in ("", *extras)):
            continue
        key = canonicalize_name(requirement.name), frozenset(requirement.extras)
        if key not in seen:
            seen.add(key)
            lines |= {f"{key[0]}=={distribution(key[0]).version}", *pinned(*key, seen)}
    return lines


if __name__ == "__main__":
    print("# The image's versions, for Python 3.11. Renew with `make pins`.")
    print("\n".join(sorted(pinned("laminarflow-fmri", frozenset(), set()))))
