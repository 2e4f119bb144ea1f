"""The words in a sweep's figure: axis labels, ticks, legend entries and the caption."""

from matplotlib import rcParams

from torchsim.plots._figures import RATE_LABEL, literal
from torchsim.problem.objectives._named import OBJECTIVES
from torchsim.sweeps._labels import Label
from torchsim.sweeps._sweep_data import MeasuredData, SweepData

_LONGEST_TEXT = 40
_LABELS = {
    "angle_error": "Angle error (rad)",
    "atoms": "Atoms per layer",
    "bits": "Phase resolution (bits)",
    "feasible": "Share of feasible designs",
    "gaps": "Gap (λ)",
    "init": "Start",
    "k_db": "Rician factor (dB)",
    "max_step": "Largest step between neighbours (λ)",
    "min_distance": "Minimum distance (λ)",
    "min_rate": "Minimum rate (bit/s/Hz)",
    "morph_range": "Morphing range (λ)",
    "noise_dbm": "Noise power (dBm)",
    "power_dbm": "Transmit power (dBm)",
    "scatter_loss_db": "Scattering loss (dB)",
    "sum_rate": RATE_LABEL,
}
# By the last word of any other name.
_NAMED_UNITS = {"db": "dB", "dbm": "dBm", "hz": "Hz", "m": "m", "s": "s"}
_IMPLIED_UNITS = {"area": "λ²", "spacing": "λ", "thickness": "λ", "azimuth": "rad", "zenith": "rad"}
_ACRONYMS = ("ber", "ser", "snr", "sinr", "mse", "nmse", "crb")
# The values of these settings need no "key = " in a legend.
_SELF_EXPLAINING = ("scheme", "architecture", "solver", "objective", "propagation", "scenario")
_FOR_TEX = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "λ": r"$\lambda$", "²": "$^2$"}
)


def as_text(text: str) -> str:
    """So that it is drawn as it is, also where LaTeX sets the text."""
    return text.translate(_FOR_TEX) if rcParams["text.usetex"] else literal(text)


def axis_label(data: SweepData, name: str) -> str:
    """For a setting or a measure. Of a user's own names, only the spelling tells us anything."""
    if isinstance(data, MeasuredData):
        return _spelled_out(name)
    if name == "objective_value":
        return _objective_label(data)
    if name == "users" and all(point.one_user for point in data.points):
        return "Receive antennas"
    if name in _LABELS:
        return _LABELS[name]
    unit = _IMPLIED_UNITS.get(name.rpartition("_")[2])
    return f"{_spelled_out(name)} ({unit})" if unit else _spelled_out(name)


def _spelled_out(name: str) -> str:
    """For example, snr_db becomes SNR (dB)."""
    words = [word.upper() if word in _ACRONYMS else word for word in name.split("_")]
    if len(words) > 1 and words[-1] in _NAMED_UNITS:
        words[-1] = f"({_NAMED_UNITS[words[-1]]})"
    return _capitalised(" ".join(words))


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _objective_label(data: SweepData) -> str:
    name, *others = data.objectives
    if others:
        return "Objective"
    return _capitalised(OBJECTIVES[name].label if name in OBJECTIVES else name)


def shown(key: str, value: Label) -> str:
    """A setting's value, on a tick or in a legend."""
    if not isinstance(value, str):
        return f"{value:.6g}" if isinstance(value, float) or key.endswith("_hz") else str(value)
    if key == "architecture":
        return value.upper()
    if len(value) > _LONGEST_TEXT and key != "scheme":
        half = _LONGEST_TEXT // 2
        return f"{value[:half]}…{value[-half:]}"
    return value


def legend_entry(data: SweepData, key: str, value: Label) -> str:
    text = shown(key, value)
    if not isinstance(data, MeasuredData):
        if key == "bits":
            return text if value == "continuous" else f"{text}-bit"
        if key == "pilots":
            return "known channel" if value == "none" else text
        if key == "init":
            return f"{text} start"
    return text if key in _SELF_EXPLAINING else f"{key} = {text}"


def caption(data: SweepData) -> str:
    """The conditions under which the curves hold."""
    drops = data.settings["drops"]
    parts = [f"Mean of {drops} drops with 95% intervals" if drops > 1 else "One drop"]
    if not isinstance(data, MeasuredData):
        parts += _design_conditions(data)
    return "; ".join(parts)


def _design_conditions(data: SweepData) -> list[str]:
    changing = set(data.varied).union(*data.settings.get("schemes", {}).values())
    fixed = {key: value for key, value in data.settings["fixed"].items() if key not in changing}
    parts = []
    if "solver" not in changing:
        parts.append(f"solver {shown('solver', fixed.get('solver', 'fast'))}")
    if fixed.get("pilots", "none") != "none":
        parts.append("designed from pilots")
    if fixed.get("passive") == "true":
        parts.append("passive")
    if fixed.get("propagation", "diffraction") != "diffraction":
        parts.append(fixed["propagation"])
    missed = sum(int((~point.arrays["feasible"]).sum()) for point in data.points)
    if missed:
        parts.append(f"{missed} design(s) not feasible")
    return parts
