"""Boxes: their one record, IoU, NMS, box voting and oriented boxes."""
