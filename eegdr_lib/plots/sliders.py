"""A model's spectrum with a slider for each parameter, as self-contained HTML.

The rendered book has no Python kernel and may have no network. So Bokeh is embedded in the page,
and `sliders.js` recomputes the spectrum in the browser whenever a slider moves.
"""

from pathlib import Path

import numpy as np
from bokeh.embed import components
from bokeh.layouts import column
from bokeh.models import ColumnDataSource, CustomJS, Slider
from bokeh.plotting import figure
from bokeh.resources import Resources

from eegdr_lib.core.errors import require_choice
from eegdr_lib.models import corticothalamic, hopf, jansen_rit, wong_wang
from eegdr_lib.models.brain_model import BrainModel, Parameter
from eegdr_lib.plots.parameter_names import HOPF_PARAMETERS, parameter_title
from eegdr_lib.plots.style import FIT, FREQUENCY, LOG_Z, MUTED

_STEP_HZ = 0.1
_ALPHA_FREQS = np.linspace(8, 13, 200)  # the Hopf model is shown for one band
_SLIDER_STEPS = 200
_FULL_WIDTH = "stretch_width"
# By model, what sliders.js reads as `constants`.
_CONSTANTS = {
    "ctm": {"gamma": corticothalamic.GAMMA, "modes": corticothalamic.MODES},
    "jansen_rit": {
        "excited": jansen_rit.C2_SHARE,
        "inhibited": jansen_rit.C3_SHARE * jansen_rit.C4_SHARE,
    },
    "wong_wang": {
        "gain": wong_wang.GAIN,
        "threshold": wong_wang.THRESHOLD,
        "curvature": wong_wang.CURVATURE,
    },
    "hopf": {},
}


def _slider(parameter: Parameter, value: float, title: str) -> Slider:
    return Slider(
        start=parameter.low,
        end=parameter.high,
        value=value,
        step=(parameter.high - parameter.low) / _SLIDER_STEPS,
        name=parameter.name,
        title=title,
        format="0[.]0[00]",
        sizing_mode=_FULL_WIDTH,
    )


def _spectrum_plot(
    freqs: np.ndarray, levels: np.ndarray, y_label: str
) -> tuple[figure, ColumnDataSource]:
    """A plot with a fixed and a movable copy of the curve, and the data of the movable one."""
    source = ColumnDataSource({"x": freqs.tolist(), "y": levels.tolist()}, name="spectrum")
    # The blank title keeps room for the warning that the model is unstable.
    plot = figure(height=300, title=" ", tools="", toolbar_location=None, sizing_mode=_FULL_WIDTH)
    plot.line(freqs, levels, color=MUTED, line_dash="dashed", legend_label="the start")
    plot.line("x", "y", source=source, color=FIT, line_width=2.5, legend_label="the sliders")
    plot.legend.update(orientation="horizontal", border_line_color=None, spacing=16)
    plot.add_layout(plot.legend[0], "above")  # on a phone, it would hide the curve
    plot.xaxis.axis_label = FREQUENCY
    plot.yaxis.axis_label = y_label
    plot.axis.axis_label_text_font_style = "normal"
    return plot, source


def _embed(plot: figure, sliders: list[Slider]) -> str:
    """HTML of the plot above its sliders, with Bokeh's own code included."""
    # Two to a row where their titles have room, and one on a phone.
    grid = {"display": "grid", "grid-template-columns": "repeat(auto-fit, minmax(280px, 1fr))"}
    slider_grid = column(*sliders, styles=grid, sizing_mode=_FULL_WIDTH)
    library = Resources("inline", components=["bokeh", "bokeh-widgets"], log_level="warn")
    script, container = components(column(plot, slider_grid, sizing_mode=_FULL_WIDTH))
    return library.render_js() + container + script


def sliders_html(
    model: BrainModel | str, theta: np.ndarray, band: tuple[float, float] = (1, 45)
) -> str:
    """`model` is a built-in brain model or "hopf". The sliders start at `theta`."""
    name = model if isinstance(model, str) else model.name
    require_choice("model with sliders", name, ["hopf"] if isinstance(model, str) else _CONSTANTS)
    theta = np.asarray(theta, float)
    if isinstance(model, BrainModel):
        parameters = model.parameters
        freqs = np.arange(band[0], band[1] + _STEP_HZ / 10, _STEP_HZ)
        decibels = 10 * np.log10(model.spectrum(theta, freqs))
        reference_level = decibels.mean()
        plot, source = _spectrum_plot(freqs, decibels - reference_level, "Relative power (dB)")
    else:
        parameters = HOPF_PARAMETERS
        levels = hopf.curve(theta, _ALPHA_FREQS, {"all": (0, 99)})
        reference_level = 0.0
        plot, source = _spectrum_plot(_ALPHA_FREQS, levels, LOG_Z)

    brain_model = model if isinstance(model, BrainModel) else None
    sliders = [
        _slider(parameter, value, parameter_title(brain_model, parameter.name))
        for parameter, value in zip(parameters, theta.tolist())
    ]
    script_variables = {
        "model": name,
        "constants": _CONSTANTS[name],
        "referenceLevel": float(reference_level),
        "sliders": sliders,
        "source": source,
        "title": plot.title,
    }
    script = Path(__file__).with_suffix(".js").read_text("utf-8")
    redraw = CustomJS(args=script_variables, code=script)
    for slider in sliders:
        slider.js_on_change("value", redraw)
    return _embed(plot, sliders)
