"""The effects by event time, after those of the periods that were held out."""

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.ticker import MaxNLocator

from tpwd_jax.models.did.fit import DidSolution
from tpwd_jax.models.did.frames import breakdown, pretrend_test
from tpwd_jax.report import canvas


def plot_event_study(study: DidSolution, ax: Axes | None) -> Axes:
    ax = canvas.axes(ax)
    handles: list[Artist | Container] = []
    ax.axhline(0, color=canvas.INK, lw=0.8)
    ax.axvline(-0.5, color=canvas.GREY, lw=0.8, ls=":")
    for name, label, shade in [("lead", "Held out", 1), ("event_time", "Effect", 0)]:
        if len(frame := breakdown(study, name)):
            reach, colour = frame["upper"] - frame["estimate"], canvas.colour(shade)
            style = {"fmt": "o", "ms": 4, "capsize": 2, "color": colour, "label": label}
            handles.append(ax.errorbar(frame.index, frame["estimate"], reach, **style))  # type: ignore[arg-type]
    handles.append(ax.axhline(study.beta[0], color=canvas.colour(0), lw=1, ls="--", label="att"))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_title("Event study")
    ax.set_xlabel("periods since treatment began")
    ax.set_ylabel(f"effect on {canvas.literal(study.panel.outcome, 28)}")
    canvas.legend(ax, handles)
    notes = ["Bars: pointwise 95% intervals."]
    if (test := pretrend_test(study)) is not None:
        notes.append("Held out: periods before treatment, guessed by a fit that did not see them.")
        notes += [f"The test of their mean has p = {test.pvalue:.3f}."] * int(test.notna().all())
    canvas.caption(ax, notes)
    return ax
