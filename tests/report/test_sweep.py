from sartorch.report.sweep import JobRecord, SweepTable, sweep_page


def test_the_table_has_what_varies_and_the_page_keeps_errors_as_text():
    done = JobRecord(0, {"k": "1", "seed": "0"}, {"accuracy": 0.5}, simulated=False, error="")
    failed = JobRecord(1, {"k": "2", "seed": "0"}, {}, simulated=None, error="<b>no</b>")
    table = SweepTable([done, failed])
    assert table.header() == ["job", "k", "accuracy", "data", "error"]
    assert table.rows() == [[0, "1", 0.5, "real", ""], [1, "2", "", "", "<b>no</b>"]]
    html = sweep_page(table).html().decode()
    assert "1 of 2 jobs succeeded" in html
    assert "<b>" not in html
