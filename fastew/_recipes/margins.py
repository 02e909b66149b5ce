"""Margins as TOML writes them. Its keys are text, so a joint margin is "a:b", as are its levels."""

from typing import Any

from fastew._base.arguments import Names
from fastew._targets.joint_names import JointNames
from fastew._targets.numbers import number_name


def margin_names(given: Any, joint: JointNames) -> list[Names]:
    """Of one margin, of a list, or of a table's keys. A list of names is a joint margin too."""
    listed = [given] if isinstance(given, str) else given
    return [joint.names(each) if isinstance(each, str) else tuple(each) for each in listed]


def with_joint_levels(targets: dict[str, Any], joint: JointNames) -> dict[Any, Any]:
    """For targets, or for the columns of a wide table."""
    found: dict[Any, Any] = {}
    for name, levels in targets.items():
        if not isinstance(levels, dict):
            found[name] = levels
        elif any(isinstance(each, dict) for each in levels.values()):  # a group's own targets
            found[name] = with_joint_levels(levels, joint)
        else:
            names = joint.names(name)
            labelled = tuple(each for each in names if not number_name((each,)))
            found[names] = {
                joint.level(labelled, level) if labelled[1:] else level: size
                for level, size in levels.items()
            }
    return found


def with_margins(call: dict[str, Any], joint: JointNames) -> dict[str, Any]:
    """A call's `on` and `soft`, as Python takes them."""
    found: dict[str, Any] = {}
    if isinstance(on := call.get("on"), dict):
        found["on"] = with_joint_levels(on, joint)
    elif on is not None and call.get("step") != "poststratify":  # which takes columns
        found["on"] = margin_names(on, joint)
    if isinstance(soft := call.get("soft"), dict):
        found["soft"] = dict(zip(margin_names(soft, joint), soft.values(), strict=True))
    elif isinstance(soft, str | list):
        found["soft"] = margin_names(soft, joint)
    return found
