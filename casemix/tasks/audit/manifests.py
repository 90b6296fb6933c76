"""Differences between two manifests."""

import json
from collections.abc import Iterator
from typing import Any

from casemix.tasks.audit.description import rows

Manifest = dict[str, Any]


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _flat(inner, f"{key}.{name}" if key else name)
    elif value is not None:
        yield key, value


def changed_keys(old: Any, new: Any) -> dict[str, tuple[Any, Any]]:
    """By dotted key. None stands for a key that is absent."""
    before, after = dict(_flat(old)), dict(_flat(new))
    return {
        key: (before.get(key), after.get(key)) for key in before | after if before.get(key) != after.get(key)
    }


def setting_changes(old: Manifest, new: Manifest) -> list[str]:
    def shown(value: Any) -> str:
        return "not set" if value is None else json.dumps(value, ensure_ascii=False)

    found = changed_keys(*({"period": each["period"], **each["study"]} for each in (old, new)))
    return [f"{key}: {shown(before)} -> {shown(after)}" for key, (before, after) in found.items()]


def software_changes(old: Manifest, new: Manifest) -> list[str]:
    found = changed_keys(
        *({"casemix": each["casemix"], **each["platform"], **each["dependencies"]} for each in (old, new))
    )
    lines = [
        f"{name}: {before or 'absent'} -> {after or 'absent'}" for name, (before, after) in found.items()
    ]
    if old["code"] != new["code"] and "casemix" not in found:
        lines.insert(0, f"casemix: both {new['casemix']}, but its code differs")
    return lines


def input_changes(old: Manifest, new: Manifest) -> list[str]:
    lines = []
    for role in dict.fromkeys(each["role"] for each in old["inputs"] + new["inputs"]):
        before, after = ([each for each in side["inputs"] if each["role"] == role] for side in (old, new))
        if [each["sha256"] for each in before] != [each["sha256"] for each in after]:
            lines.append(f"{role}:")
            for word, side, other in (("was", before, after), ("now", after, before)):
                same = {each["sha256"] for each in other}
                lines += [
                    f"  {word} {each['path']}, {rows(each)}, SHA-256 {each['sha256'][:12]}"
                    for each in side
                    if each["sha256"] not in same
                ]
    return lines
