"""An instance of every public step, which enters by itself. ``EXAMPLES`` is for arguments and further variants."""

from sartorch import Pipeline, Step
from sartorch import classify as c
from sartorch import detect as d
from sartorch import features as f
from sartorch import preprocess as p
from sartorch.io.models.model_file import catalogue
from sartorch.nn import Trainer
from sartorch.testing.steps import Chips
from tests.helpers import tiny_weights
from tests.own_network import Net, sequential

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
    c.StackingEnsemble([c.LDA(0.5), c.Member(c.KernelRidge(), "ridge")], early_exit="ridge"),
    c.StackingEnsemble([c.LDA(0.5), c.Member(Pipeline(p.UnitNorm(), c.KernelRidge()), whole_chip=True)], evidence=None),
    c.Calibrated(c.StackingEnsemble([c.Augmentation(c.KernelRidge(closeness=True), turns=[10])]), reject_rate=0.2),
    p.WorkingSize(),
    p.WorkingSize(8),
    p.FrameTarget(8),
    f.TextureStatistics(2, keep_gain=True),
    f.Pretrained("test_resnet", tiny_weights(), 32),
    c.FineTune("test_resnet", tiny_weights(), 32, trainer=Trainer(max_epochs=1, learning_rate=1e-5)),
    c.TestTimeAugmentation(c.KernelRidge()),
    c.Augmentation(c.KernelRidge()),
    c.Degradation(c.KernelRidge()),
    c.StackingEnsemble([c.Augmentation(c.KernelRidge(), parts=0.5), c.Member(c.LDA(0.5), faint_only=True)], gated=True),
    c.Calibrated(c.KernelRidge(), reject_rate=0.2),
    c.WithAzimuth(Pipeline(p.Upright(), c.KernelRidge())),
    c.AConvNet(Trainer(max_epochs=1, learning_rate=1e-5)),
    f.KernelPCA(f.RBF(0.02), n_components=3, max_exact=0, landmarks=10),
    c.LDA(shrinkage=0.1),
    c.Network(Net.seeded(), Trainer(max_epochs=2, learning_rate=1e-4)),
    c.Network(sequential(), Trainer(max_epochs=2, learning_rate=1e-4)),
    c.Recognizer(["target", "edges", c.Member(c.LDA(0.5), "own")], turns=[]),
    c.NearestNeighbors(),
    c.NearestNeighbors(3),
    Pipeline(p.Upright(), Pipeline(p.UnitNorm(), f.PCA(4)), c.LDA()),
    c.Calibrated(Pipeline(p.CenterOnTarget(12, toward_shadow=2), p.SubApertures(2), c.KernelRidge(closeness=True))),
]
PUBLIC = {kind for kind in catalogue().values() if issubclass(kind, Step)} - {Step}
STEPS = EXAMPLES + [kind() for kind in sorted(PUBLIC - set(map(type, EXAMPLES)), key=str)]


def chips_for(step):
    return Chips(channels=len(getattr(step, "bands", "")) or 1, has_phase=step.needs_phase)
