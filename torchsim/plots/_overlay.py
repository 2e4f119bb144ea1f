"""The convergence of several results in one panel."""

from collections import Counter
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchsim._support import _checks as check
from torchsim.plots._figures import axis_label, literal, new_figure, series_style, tidy
from torchsim.problem._result import Result


def _by_label(results: Sequence[Result] | Mapping[str, Result]) -> list[tuple[str, Result]]:
    """Results without a label are named after their stacks, and numbered if that is not enough."""
    for result in results.values() if isinstance(results, Mapping) else results:
        check.instance("result", result, Result)
    if isinstance(results, Mapping):
        return [(str(label), result) for label, result in results.items()]
    uses = Counter(result.problem.stack.label for result in results)
    labelled = []
    for index, result in enumerate(results):
        label = result.problem.stack.label
        if uses[label] > 1:
            label += f" (result {index})"
        labelled.append((label, result))
    return labelled


def overlaid_convergence(results: Sequence[Result] | Mapping[str, Result], drop: int) -> Figure:
    labelled = _by_label(results)
    if not labelled:
        raise check.expected("result", "at least one Result", results)
    objectives = sorted({result.problem.criterion.label for _, result in labelled})
    if len(objectives) > 1:
        raise check.expected("result", "results with the same objective", objectives)
    drops = [result.problem.drops for _, result in labelled]
    drop = check.integer("drop", drop, 0, min(drops) - 1)

    figure = new_figure(5.5, 3.4)
    axes = figure.add_subplot()
    for index, (label, result) in enumerate(labelled):
        history = result.history.cpu().numpy()
        style = series_style(index)
        style["markevery"] = [-1]
        axes.plot(history[drop], label=literal(label), **style)
        if len(history) > 1:
            axes.plot(history.mean(0), linestyle="--", markerfacecolor="none", **style)
    tidy(axes, "Iteration", axis_label(objectives[0]))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=False)
    if max(drops) > 1:
        figure.suptitle(f"Drop {drop} (solid) and the mean of all drops (dashed)")
    return figure
