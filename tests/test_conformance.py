"""The contract of a step. Every public step enters by itself; ``EXAMPLES`` is for arguments and further variants."""

import copy
import io

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import sartorch
from sartorch import InputError, NotFittedError, Pipeline, Step
from sartorch import classify as c
from sartorch import detect as d
from sartorch import features as f
from sartorch import preprocess as p
from sartorch.io.models.model_file import catalogue
from sartorch.nn import Trainer
from tests.helpers import rand, tiny_weights

EXAMPLES = [
    p.CenterCrop(8),
    p.CenterCrop((30, 9)),
    f.PCA(5),
    f.KernelPCA(f.Volterra(2), energy=0.9),
    f.KernelPCA(f.RBF(0.02), n_components=5),
    f.KernelPCA(f.Tanh(0.005), n_components=3),
    f.KernelPCA(f.Linear(), n_components=3),
    f.TwoDPCA(4),
    f.AlternativeTwoDPCA(energy=0.6),
    f.TwoStagePCA((4, 3)),
    f.BEST(2),
    f.GridCepstrum(),
    f.GridCepstrum(8, 4, average="power", origin=False),
    f.GridCepstrum(average="complex"),
    p.MedianFilter(),
    p.MedianFilter(5),
    c.SVM(),
    c.SVM(1.0, kernel=f.Linear()),
    c.MLP([6, 6], trainer=Trainer(max_epochs=2, validation_fraction=0.2)),
    c.FalseAlarmRate(c.LDA(0.5), pfa=0.1),
    f.SOM(3, epochs=3),
    c.SOMClassifier(f.SOM((5, 4), epochs=3)),
    c.SOMClassifier(f.SOM(3, epochs=3, torus=False, squared=False, space="pixel"), constrained=False),
    c.ConvNet([4, 4], trainer=Trainer(max_epochs=2)),
    d.CellAveragingCFAR(0.05, 3, 9),
    d.TwoParameterCFAR(0.05, 3, 9),
    d.OrderedStatisticCFAR(0.05, 3, 7),
    p.LeeFilter(),
    p.LeeFilter(5),
    p.CenterOnTarget(12, toward_shadow=2),
    c.KernelRidge(),
    c.KernelRidge(max_exact=0, landmarks=10),
    c.KernelRidge(None, None, closeness=True),
    c.Member(c.KernelRidge(), "plain"),
    c.Committee([c.LDA(0.5), c.Member(c.KernelRidge(), "ridge")], scout="ridge"),
    c.StackingEnsemble([c.LDA(0.5), c.Member(Pipeline(p.UnitNorm(), c.KernelRidge()), whole_chip=True)], evidence=None),
    c.Calibrated(c.StackingEnsemble([c.Augmentation(c.KernelRidge(closeness=True), turns=[10])]), reject_rate=0.2),
    p.WorkingSize(),
    p.WorkingSize(8),
    p.FrameTarget(8),
    f.TextureStatistics(2, keep_gain=True),
    f.Pretrained("test_resnet", tiny_weights(), 32),
    c.TestTimeAugmentation(c.KernelRidge()),
    c.Augmentation(c.KernelRidge()),
    c.Calibrated(c.KernelRidge(), reject_rate=0.2),
    c.WithAzimuth(Pipeline(p.Upright(), c.KernelRidge())),
    c.AConvNet(Trainer(max_epochs=1, learning_rate=1e-5)),
    f.KernelPCA(f.RBF(0.02), n_components=3, max_exact=0, landmarks=10),
    c.LDA(shrinkage=0.1),
    c.NearestNeighbors(),
    c.NearestNeighbors(3),
    Pipeline(p.Upright(), Pipeline(p.UnitNorm(), f.PCA(4)), c.LDA()),
]
PUBLIC = {kind for kind in catalogue().values() if issubclass(kind, Step)} - {Step}
STEPS = EXAMPLES + [kind() for kind in sorted(PUBLIC - set(map(type, EXAMPLES)), key=str)]


@pytest.fixture(params=STEPS, ids=lambda step: step.title)
def step(request):
    return request.param.clone()


def data(seed=0, dtype=torch.float64, device="cpu"):
    """Speckled chips of two classes, their labels and azimuths."""
    y = torch.arange(24) % 2
    x = 0.1 + rand(24, 20, 18, seed=seed)
    x[:, 8:12, 7:11] *= 5
    x[y == 1, 5:8, 7:11] *= 4
    return x.to(device, dtype), y.to(device), 360 * rand(24, seed=seed).to(device, dtype)


def fitted(step, **kwargs):
    x, _, azimuth = data(seed=1, **kwargs)
    return step.fit(*data(**kwargs)), x, azimuth


def test_every_concrete_step_is_public():
    def descendants(kind):
        return {kind}.union(*map(descendants, kind.__subclasses__()))

    leaves = {k for k in descendants(Step) if k.__module__.startswith("sartorch") and not k.__subclasses__()}
    assert leaves <= PUBLIC


def test_use_before_fit(step):
    x, _, azimuth = data()
    if step.is_fitted():
        assert torch.equal(step(x, azimuth), step.clone().fit(*data())(x, azimuth))
    else:
        with pytest.raises(NotFittedError, match="not fitted"):
            step(x, azimuth)


def test_wrong_shape(step):
    step, x, azimuth = fitted(step)
    with pytest.raises(InputError, match=r"shape \[24\]"):
        step(x[:, 0, 0], azimuth)
    if step.takes_images:
        with pytest.raises(InputError, match=r"\[N, H, W\]"):
            step(x[0])
    if step.needs_fit and (step.fixed_shape or not step.takes_images):
        with pytest.raises(InputError, match=r"\[20, 18\].*\[20, 17\]"):
            step(x[:, :, 1:], azimuth)


def test_fit_refuses_nan(step):
    x, y, azimuth = data()
    x[3, 2, 2] = torch.nan
    with pytest.raises(InputError, match=r"NaN.*index 3"):
        step.fit(x, y, azimuth)


def test_batch_and_chunk_size_do_not_matter(step, device):
    step, x, azimuth = fitted(step, device=device)
    whole = step(x, azimuth)
    assert whole.device.type == device.type
    assert_close(torch.cat([step(x[i : i + 1], azimuth[i : i + 1]) for i in range(24)]), whole)
    assert step(x[:0], azimuth[:0]).shape == (0, *whole.shape[1:])
    step.chunk_size = 5
    assert_close(step(x, azimuth), whole)


def test_fit_transform_is_fit_then_forward_and_keeps_its_input(step):
    x, y, azimuth = data()
    assert_close(step.clone().fit_transform(x, y, azimuth), step.fit(x, y, azimuth)(x, azimuth), atol=1e-5, rtol=1e-5)
    assert torch.equal(x, data()[0])


def test_float32_and_float64_agree(step):
    double, x, azimuth = fitted(step.clone())
    single = fitted(step, dtype=torch.float32)[0](x.float(), azimuth.float())
    expected = double(x, azimuth)
    assert (single.dtype, expected.dtype) == (torch.float32, torch.float64)
    close = (single - expected).abs() <= 5e-3 * expected.abs().max()
    assert close.float().mean() >= (1 if step.differentiable else 0.95)  # rounding can tip a discrete choice
    assert double.float()(x.float(), azimuth.float()).dtype == torch.float32


def test_blank_chips_give_finite_output(step):
    step, x, azimuth = fitted(step, dtype=torch.float32)
    assert step(torch.zeros_like(x), azimuth).isfinite().all()
    assert step(torch.ones_like(x), azimuth).isfinite().all()


def test_same_data_gives_same_state_and_spares_the_global_seed(step):
    before = torch.get_rng_state()
    assert_close(fitted(step.clone())[0].state_dict(), fitted(step)[0].state_dict(), rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), before)


def test_save_load_and_state_dict(step, tmp_path):
    step, x, azimuth = fitted(step)
    sartorch.save(step, tmp_path / "model.safetensors")
    fresh = step.clone()
    fresh.load_state_dict(step.state_dict())
    for twin in (sartorch.load(tmp_path / "model.safetensors"), fresh):
        assert repr(twin) == repr(step)
        assert_close(twin(x, azimuth), step(x, azimuth), rtol=1e-12, atol=1e-12)
    assert not [
        name for m in step.modules() for name, v in vars(m).items() if isinstance(v, torch.Tensor | torch.device)
    ]


def test_torchscript_equals_eager(step):
    step, x, azimuth = fitted(step)
    step.chunk_size = 7
    file = io.BytesIO()
    torch.jit.save(torch.jit.script(step), file)
    assert_close(torch.jit.load(io.BytesIO(file.getvalue()))(x, azimuth), step(x, azimuth))


def test_gradients(step):
    step, x, azimuth = fitted(step)
    x = x[:2].requires_grad_()
    if step.differentiable:
        assert torch.autograd.gradcheck(lambda x: step(x, azimuth[:2]), x, fast_mode=True, atol=1e-4, eps=1e-7)
    else:
        assert torch.equal(step(x, azimuth[:2]), step(x.detach(), azimuth[:2]))


def on_fake_gpu(module, mode):
    twin = copy.deepcopy(module)
    with mode:
        for part in twin.modules():
            for name, value in part._buffers.items():
                part._buffers[name] = torch.empty(value.shape, dtype=value.dtype, device="cuda")
    return twin


def test_forward_on_a_fake_gpu(step):
    if step.reads_values:
        pytest.skip("fake tensors have no values to branch on; the next test covers this step's forward")
    step, x, azimuth = fitted(step, dtype=torch.float32)
    expected, mode = step(x, azimuth), FakeTensorMode()
    twin = on_fake_gpu(step, mode)
    with mode:
        out = twin(torch.empty(x.shape, device="cuda"), torch.empty(24, device="cuda"))
    assert (out.device.type, out.shape) == ("cuda", expected.shape)


def test_fit_ignores_the_default_device(step):
    expected, x, azimuth = fitted(step.clone())
    training = data()
    with torch.device("meta"):
        out = step.clone().fit(*training)(x, azimuth)
    assert_close(out, expected(x, azimuth))
