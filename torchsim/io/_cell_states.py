"""What tells a unit cell's states apart: its controls, and not the wave that meets it."""

from torchsim.io._cell_curves import Curve
from torchsim.io._cell_titles import Condition, condition_in, names_control
from torchsim.io._csv_text import Label, label
from torchsim.io._guards import Refusal, listed, report


def at_normal_incidence(curves: list[Curve], control: str | None) -> list[Curve]:
    """Without the curves at other angles of incidence, where a name leaves no doubt."""
    for name in _names(curves):
        condition = condition_in(name)
        # A bare theta may be the cell's own rotation, unless something else is the control.
        is_incidence = condition is Condition.INCIDENCE or (
            condition is Condition.ANGLE and control is not None
        )
        if not is_incidence or names_control(name, control):
            continue
        normal = [curve for curve in curves if _is_zero(curve.settings.get(name, 0.0))]
        if len(normal) < len(curves) and name in _names(normal):
            report(f"kept only normal incidence, where {name!r} is 0")
            curves = normal
    return curves


def _is_zero(angle: Label) -> bool:
    return label(str(angle).removesuffix("°")) == 0


def _names(curves: list[Curve]) -> list[str]:
    return list(dict.fromkeys(name for curve in curves for name in curve.settings))


def _distinct(states: list[Curve], names: list[str]) -> int:
    """How many states these settings tell apart."""
    return len({tuple(map(state.settings.get, names)) for state in states})


def control_labels(states: list[Curve], control: str | None) -> list[Label] | None:
    """A number for each state where one setting tells them apart, and otherwise a text."""
    names = _names(states)
    varying = [name for name in names if _distinct(states, [name]) > 1]
    _report_conditions([name for name in varying if not names_control(name, control)])
    if control is not None:
        return _labels(states, _named_controls(states, control))
    _report_several(states, varying)
    if not any(state.is_named_by_file for state in states) and (varying or len(names) == 1):
        return _labels(states, varying or names)
    if len({state.file for state in states}) == len(states) > 1:
        return _of_one_type([label(state.file.stem) for state in states])
    return None


def _named_controls(states: list[Curve], control: str) -> list[str]:
    names = _names(states)
    named = [name for name in names if names_control(name, control)]
    for state in states:
        if not state.settings.keys() & named:
            known = f"; {state.file.name} has {listed(state.settings) or 'no other'}"
            raise Refusal(
                f"control: expected a full column or a variable's name, got {control!r}{known}"
            )
    told_apart = _distinct(states, named)
    others = [name for name in names if _distinct(states, [*named, name]) > told_apart]
    if unexplained := [repr(name) for name in others if not condition_in(name)]:
        report(f"states with the same {control!r} differ in {listed(unexplained)}; all were kept")
    return named


def _report_conditions(varying: list[str]) -> None:
    for name in varying:
        condition = condition_in(name)
        if condition is Condition.WAVE:
            report(f"the states differ in {name!r}, which a cell cannot set; keep only one value")
        elif condition is not None:
            report(f"the states differ in {name!r}; keep only the rows of normal incidence")


def _report_several(states: list[Curve], varying: list[str]) -> None:
    """No list of names can tell all that is no control, so the user has to check."""
    has_columns = any(name in state.setting_columns for state in states for name in varying)
    # A simulator also lists the variables that merely follow from those that were swept.
    has_grid = any(_is_an_axis(states, name, varying) for name in varying)
    controls = [repr(name) for name in varying]
    if has_columns and _files_repeat_settings(states, varying):
        controls.append("the file")
    if len(controls) > 1 and (has_columns or has_grid):
        report(
            f"took {listed(controls)} as the controls of {len(states)} states. If one is a "
            "frequency, an angle of incidence or a polarisation, keep only one of its values"
        )


def _files_repeat_settings(states: list[Curve], names: list[str]) -> bool:
    """As a file for each state does, if its frequencies were taken for a setting."""
    with_file = {(state.file, *map(state.settings.get, names)) for state in states}
    return len(with_file) > _distinct(states, names)


def _is_an_axis(states: list[Curve], name: str, varying: list[str]) -> bool:
    """Whether each value of this setting comes with each combination of the independent ones."""
    values = _distinct(states, [name])
    independent = [other for other in varying if _distinct(states, [name, other]) > values]
    combinations = _distinct(states, independent)
    return combinations > 1 and values * combinations == _distinct(states, varying)


def _labels(states: list[Curve], names: list[str]) -> list[Label]:
    if len(names) == 1:
        return _of_one_type([state.settings.get(names[0], "") for state in states])
    labels: list[Label] = []
    for state in states:
        own = (f"{name}={_text(value)}" for name, value in state.settings.items() if name in names)
        labels.append("; ".join(own))
    return labels


def _of_one_type(labels: list[Label]) -> list[Label]:
    if any(isinstance(one, str) for one in labels):
        return list(map(_text, labels))
    return labels


def _text(value: Label) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"
