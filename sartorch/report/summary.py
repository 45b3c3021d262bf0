"""The sections that the reports of chips and of scenes share: the main figures and the confusion matrix."""

from typing import Any

from sartorch.report.page import Page, Shaded

# The title and the format of each of the metrics that are shown.
_FIGURES = {
    "n_train": ("training samples", "{:,}"),
    "n_chips": ("library chips", "{:,}"),
    "n_detections": ("detections", "{:,}"),
    "n_unlabelled": ("unlabelled chips", "{:,}"),
    "n_propagated": ("learnt under propagated labels", "{:,}"),
    "folds": ("folds", "{:,}"),
    "n_test": ("test samples", "{:,}"),
    "n_copies": ("left out as learnt", "{:,}"),
    "n_unreadable": ("unreadable files", "{:,.0f}"),
    "validation": ("on validation data", "{:.3f}"),
    "accuracy": ("accuracy", "{:.2%}"),
    "accuracy_with_copies": ("accuracy with the learnt", "{:.2%}"),
    "balanced_accuracy": ("balanced accuracy", "{:.2%}"),
    "majority": ("largest class", "{:.2%}"),
    "precision": ("precision", "{:.3f}"),
    "recall": ("recall", "{:.3f}"),
    "f1": ("F1", "{:.3f}"),
    "f1_with_copies": ("F1 with the learnt", "{:.3f}"),
    "named_f1": ("named F1", "{:.3f}"),
    "pcc": ("Pcc", "{:.3f}"),
    "pcc_with_copies": ("Pcc with the learnt", "{:.3f}"),
    "false_alarms_per_mpx": ("false alarms per Mpx", "{:.3g}"),
    "false_alarms_per_km2": ("per km²", "{:.3g}"),
    "auroc": ("AUROC against confusers", "{:.3f}"),
    "auroc_serials": ("the same for other serials", "{:.3f}"),
    "rejected": ("called unknown", "{:.1%}"),
    "confusers_rejected": ("confusers called unknown", "{:.1%}"),
    "calibration_error": ("calibration error", "{:.3f}"),
    "fit_seconds": ("fitting", "{:.2f} s"),
    "test_seconds": ("testing", "{:.2f} s"),
}


def start_page(metrics: dict[str, Any], headline: str) -> Page:
    """Return a page with the title, the caveats and a table of the main figures."""
    page = Page(f"{metrics['experiment']}, protocol {metrics['protocol']}", headline)
    if metrics["simulated"]:
        page.note("The data is simulated. Give data.root=DIR to train on real data.")
    for note in metrics["notes"]:
        page.note(note)
    cells = {}
    for key, (title, form) in _FIGURES.items():
        if metrics.get(key) is None or (key == "n_unreadable" and not metrics[key]):
            continue
        cells[title] = form.format(metrics[key])
        if f"{key}_std" in metrics:
            cells[title] += " ± " + form.format(metrics[f"{key}_std"])
    page.table(list(cells), [list(cells.values())])
    if "repeats" in metrics:
        page.note("Figures are the mean and standard deviation over the repeats. The rest of the page shows the first.")
    return page


def draw_confusion(page: Page, classes: list[str], confusion: list[list[int]]) -> None:
    """Add a confusion matrix as a shaded table.

    A detector's matrix has one more row than ``classes``, for clutter, and one more column, for misses.
    """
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
