"""Make the README's picture from the run folder of ``make demo``: ``python docs/picture.py outputs/DATE_atr``."""

import json
import sys
from pathlib import Path

from PIL import Image

run = Path(sys.argv[1])
if not json.loads((run / "metrics.json").read_text())["simulated"]:
    sys.exit("The README shows simulated data only. Give the folder of a run without data.root.")
Image.open(run / "targets.png").save(Path(__file__).with_name("simulated.jpg"), quality=75)
