"""Draw the README's picture from simulated data: ``python docs/picture.py``."""

from pathlib import Path

from PIL import Image

from sartorch.data import simulate_chips, simulate_scenes
from sartorch.detect import TwoStageDetector
from sartorch.report.pictures import grey_picture, overview

*training, scene = simulate_scenes(12).scenes
detector = TwoStageDetector().fit([each.image for each in training], [each.boxes for each in training])
part = scene.image[:260, :512]
picture = Image.new("RGB", (912, 260), "white")
picture.paste(overview(part, [(detector.detect(part).boxes, "lime")]), (0, 0))
for index, chip in enumerate(simulate_chips(7).images[1::14]):
    picture.paste(grey_picture(chip), (520 + 132 * (index % 3), 132 * (index // 3)))
picture.save(Path(__file__).with_name("simulated.jpg"), quality=85)
