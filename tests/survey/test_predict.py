import pytest

import sartorch
from sartorch.data.decoding import Reading
from sartorch.survey.predict import predict_files
from tests.helpers import table, write_png

pytestmark = pytest.mark.slow


def test_files_are_predicted_without_a_word(posed_run, chip_folder, tmp_path, capsys, caplog):
    trained = table((posed_run / "predictions.csv").read_text())[::20]
    files = [chip_folder / row["path"] for row in trained]
    model = sartorch.load(posed_run / "model.safetensors")
    capsys.readouterr()
    predictions = predict_files(model, [write_png(tmp_path / "lone.png"), *files], Reading())
    assert [each.path for each in predictions] == [str(file) for file in files]
    assert [each.label for each in predictions] == [row["label"] for row in trained]
    assert "lone.png has no azimuth" in caplog.text
    assert tuple(capsys.readouterr()) == ("", "")
