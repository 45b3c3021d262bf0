"""The stored models of format 1, and how their outputs are made.

They were fitted on simulated data: those here by the release that first had each experiment, and those in ``c83b76f/``
by the last that wrote this format. They stand for the files that users hold, so they are never made again.
"""

from pathlib import Path

import sartorch

HERE = Path(__file__).parent


def outputs(model, inputs):
    if isinstance(model, sartorch.Pipeline):
        return {"scores": model(inputs["chips"].float(), inputs["azimuth"])}
    if isinstance(model, sartorch.Cascade):
        return model.measure(inputs["scene"].float())._asdict()
    return dict(zip(("boxes", "scores"), model(inputs["scene"].float()), strict=True))
