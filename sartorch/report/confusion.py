"""A confusion matrix as a shaded table."""

from sartorch.report.page import Page, Shaded


def draw_confusion(page: Page, classes: list[str], confusion: list[list[int]]) -> None:
    """That of scenes has one row more than ``classes``, for clutter, and one column more, for misses."""
    of_scenes = len(confusion) > len(classes)
    page.section("Confusion matrix", "Rows are true classes and columns the model's answers.")
    rows = []
    for truth, (name, counts) in enumerate(zip(classes + ["clutter"] * of_scenes, confusion, strict=True)):
        total = sum(counts)
        if total:
            cells = [_confusion_cell(count, total, correct=answer == truth) for answer, count in enumerate(counts)]
            rows.append([name, *cells, f"{counts[truth] / total:.1%}" if truth < len(classes) else ""])
    page.table(["", *classes, *["missed"] * of_scenes, "recall"], rows)


def _confusion_cell(count: int, total: int, correct: bool) -> Shaded | str:
    if not count:
        return "·"
    hue = 140 if correct else 5  # green or red
    opacity = 0.12 + 0.5 * count / total
    return Shaded(count, f"hsl({hue} 60% 50% / {opacity:.2f})")
