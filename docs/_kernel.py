"""Run at the start of each page's kernel, so that output shows nothing of the machine."""

import warnings

from IPython import get_ipython

from pandas_qba.base import progress

get_ipython().run_line_magic("config", "InlineBackend.figure_formats = ['retina']")
get_ipython().run_line_magic("matplotlib", "inline")
get_ipython().run_line_magic("xmode", "Minimal")
warnings.formatwarning = lambda message, category, *_: f"{category.__name__}: {message}\n"
progress.PATIENCE = 3600
