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


def test_unlike_tasks_have_columns_of_their_own():
    tasks = {"a": {"protocol": "soc", "classes": "x y"}, "b": {"protocol": "sectors", "classes": "x z"}}
    jobs = [
        JobRecord(seed, {"experiment": name, "seed": str(seed)}, {"accuracy": seed / 2}, False, "", task)
        for name, task in tasks.items()
        for seed in (0, 1)
    ]
    table = SweepTable(jobs)
    assert table.header()[3:5] == ["accuracy (soc)", "accuracy (sectors)"]
    assert [row[3:5] for row in table.rows()] == [[0, ""], [0.5, ""], ["", 0], ["", 0.5]]
    assert table.over_seeds()[0][2:4] == ["accuracy (soc)", "accuracy_std (soc)"]
    assert sweep_page(table).html().count(b"across the sweep") >= 2
