"""A claim along a run: its two sides, or else its margin."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.core.claims import curves_of
from sthybrid.core.run import Run
from sthybrid.views import lines, style
from sthybrid.views.claims import by_urgency, claims_of, sides_of, violated_spans
from sthybrid.views.pens import pen, styled
from sthybrid.views.plots.tracking import BOUND, LEVEL, SAMPLED, shade_violations


@styled
def claim(result: Run, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The smaller side of a claim under its larger one, against t. The times at which it fails are shaded.

    A claim that is more than one comparison is shown by its margin, which is negative where it fails.

    Args:
        result: The result of simulating an automaton or a loop that has claims.
        name: That of the claim. By default it is the first to fail, or else the first.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = sthybrid.plot.claim(sthybrid.simulate(sthybrid.load("relative-error")))
    """
    claims = {own.name: own for own in by_urgency(claims_of(result))}
    if not claims:
        raise ModelError(f"This plot takes the result of a model with claims, not {result!r}.")
    if name is not None and name not in claims:
        raise ModelError(f"There is no claim {name!r}. {suggestion(name, claims)}")
    shown = claims[name or next(iter(claims))]
    ax = style.axes(ax)
    ax.set(xlabel="t", ylabel=style.literal(shown.name, 16))
    if (curves := curves_of(shown)) is None:
        return style.note(ax, 'only keep="arc" keeps the curves of a claim')
    t, margin, small, large = lines.drawable(curves)
    kept = lines.outline(t, margin) | lines.outline(t, small) | lines.outline(t, large)
    if np.isnan(small).all():
        handles: list[Line2D] = ax.plot(t[kept], margin[kept], **pen().line(ax, SAMPLED, "margin"))
        ax.axhline(0, **LEVEL)
    else:
        labels = [style.literal(side, 32) for side in sides_of(shown.text)]
        handles = ax.plot(t[kept], small[kept], **pen().line(ax, SAMPLED, labels[0]))
        handles += ax.plot(t[kept], large[kept], label=labels[1], **pen().beside(ax, BOUND))
        low = np.fmin.reduce(np.append(small, large))
        if low > 0 and np.fmax.reduce(large) > 1000 * low:
            ax.set(yscale="log", ylim=(low / 2, None))
    if shown.violated_at is not None:
        shade_violations(ax, violated_spans(shown, t, margin), t[-1] - t[0])
        label = f"first violated at t = {shown.violated_at:.6g}"
        handles.append(ax.axvline(shown.violated_at, color=style.RED, linewidth=1.2, label=label))
    style.legend(ax, handles)
    return ax
