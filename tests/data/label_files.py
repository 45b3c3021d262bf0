"""One box, from (10, 20) to (40, 30), as label files of several formats hold it."""

import math

UPRIGHT = "<bndbox><xmin>11</xmin><ymin>21</ymin><xmax>40</xmax><ymax>30</ymax></bndbox>"
TURNED = f"<robndbox><cx>25</cx><cy>25</cy><w>10</w><h>30</h><angle>{math.pi / 2}</angle></robndbox>"
COCO = {
    "images": [{"id": 7, "file_name": "a.png"}],
    "categories": [{"id": 3, "name": "pétrolier"}],
    "annotations": [{"image_id": 7, "category_id": 3, "bbox": [10, 20, 30, 10]}],
}


def voc(*shapes, filename="a.png"):
    objects = "".join(f"<object><name> pétrolier </name>{shape}</object>" for shape in shapes)
    return f"<annotation><filename>{filename}</filename>{objects}</annotation>"
