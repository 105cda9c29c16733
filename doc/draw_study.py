"""The picture of the README: the study of the gallery's surrogate, as _static/study.png."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt

doc = Path(__file__).parent
plt.switch_backend("agg")
runpy.run_path(str(doc.parent / "examples" / "plot_surrogate.py"))
plt.figure(1).savefig(doc / "_static" / "study.png", dpi=90)
