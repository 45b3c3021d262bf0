"""Each core beside its peers: ``python -m benchmarks.speed [NAME ...] [--device cuda]``."""

import argparse
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks import inputs, plain
from benchmarks.harness import Case, compare, data_folder, machine_rates, print_markdown
from benchmarks.runs import train
from benchmarks.speed_of_scenes import cell_averaging, cell_averaging_on_land, ordered_statistic, prescreening
from sartorch import Pipeline, Step
from sartorch.classify import SVM, NearestNeighbors
from sartorch.core.runtime.devices import resolve_device
from sartorch.features import BEST, PCA, RBF, SOM, Cepstrum, KernelPCA, TwoStagePCA, Volterra
from sartorch.features.kernels import Kernel
from sartorch.preprocess import MedianFilter, Otsu, Power, UnitNorm


class _Binomial(Kernel):
    def _of_products(self, products: torch.Tensor, x_lengths: torch.Tensor, y_lengths: torch.Tensor) -> torch.Tensor:
        return (1 + products) ** 5


def _kernel_pca(device: torch.device, name: str, kernel: Kernel, theirs: dict[str, Any]) -> Case:
    from sklearn.decomposition import KernelPCA as Theirs

    x = UnitNorm()(inputs.chips(64, inputs.USUAL_CHIPS)[0]).flatten(1)
    on_device, array = x.to(device), x.numpy()

    def peer(solver: str) -> Callable[[], np.ndarray]:
        return lambda: Theirs(200, **theirs, eigen_solver=solver, random_state=0).fit_transform(array)

    @cache
    def like_for_like() -> torch.Tensor:
        """scikit-learn has no Volterra kernel. Ours is checked with its polynomial, which costs the same."""
        return KernelPCA(_Binomial() if isinstance(kernel, Volterra) else kernel, 200).fit_transform(on_device)

    def check(_: torch.Tensor, theirs: np.ndarray) -> None:
        ours = like_for_like()
        # The randomized solver's last components are rough: compare the first in full, and the variance of all.
        np.testing.assert_allclose(ours[:, :20].abs().cpu(), np.abs(theirs[:, :20]), atol=2e-3 * max(1, theirs.max()))
        np.testing.assert_allclose(ours.var(0).cpu(), theirs.var(0), rtol=0.1)

    return Case(
        f"kernel PCA, {name}, 2747 × 4096, 200 components",
        lambda: KernelPCA(kernel, n_components=200).fit_transform(on_device),
        {f"scikit-learn, {solver}": peer(solver) for solver in ("randomized", "arpack", "dense")},
        check,
        flops=2747**2 * (4096 + 2 * 800),
        plain=(lambda: plain.kernel_pca(on_device, 200, None)) if isinstance(kernel, RBF) else None,
    )


def kernel_pca(device: torch.device, scale: int = 1) -> Case:
    if scale > 1:
        return _nystroem_pca(device, inputs.chip_count(scale))
    return _kernel_pca(device, "RBF", RBF(1.0), {"kernel": "rbf", "gamma": 1.0})


def _nystroem_pca(device: torch.device, count: int, landmarks: int = 3000) -> Case:
    """With so many chips sartorch takes the Nyström approximation, and so do its peers."""
    from sklearn.decomposition import PCA as Theirs
    from sklearn.kernel_approximation import Nystroem

    x = UnitNorm()(inputs.chips(64, count)[0]).flatten(1)
    on_device, array = x.to(device), x.numpy()

    def peer() -> np.ndarray:
        features = Nystroem(gamma=1.0, n_components=landmarks, random_state=0).fit_transform(array)
        return Theirs(200, svd_solver="randomized", random_state=0).fit_transform(features)

    def check(ours: torch.Tensor, theirs: np.ndarray) -> None:
        np.testing.assert_allclose(ours[:, :20].var(0).cpu(), theirs[:, :20].var(0), rtol=0.1)  # the landmarks differ

    return Case(
        f"kernel PCA, RBF, {count} × 4096, {landmarks} landmarks, 200 components",
        lambda: KernelPCA(RBF(1.0), 200, max_exact=0, landmarks=landmarks).fit_transform(on_device),
        {"scikit-learn": peer},
        check,
        flops=2 * count * landmarks * (2 * 4096 + 1.5 * landmarks),
        plain=lambda: plain.kernel_pca(on_device, 200, landmarks),
    )


def best(device: torch.device, scale: int = 1) -> Case:
    chips, labels = inputs.chips(32, inputs.chip_count(scale))
    x, is_target = UnitNorm()(chips).flatten(1), labels < np.sort(labels)[len(labels) // 2]
    on_device, y, array = x.to(device), torch.from_numpy(is_target).to(device), x.numpy()

    def with_numpy() -> np.ndarray:
        target, clutter = array[is_target], array[~is_target]
        _, vectors = np.linalg.eigh(target.T @ target / len(target) - clutter.T @ clutter / len(clutter))
        return array @ np.concatenate([vectors[:, :-21:-1], vectors[:, 19::-1]], 1)

    def check(ours: torch.Tensor, theirs: np.ndarray) -> None:
        outermost = [0, 1, -2, -1]  # the others' eigenvalues lie close together, so their vectors may mix
        np.testing.assert_allclose(ours[:, outermost].abs().cpu(), np.abs(theirs[:, outermost]), atol=5e-3)

    return Case(
        f"BEST, fit and transform, {len(x)} × 32²",
        lambda: BEST(20).fit_transform(on_device, y),
        {"NumPy": with_numpy},
        check,
        flops=len(x) * 1024**2 + 4 * 1024**3,
        plain=lambda: plain.best(on_device, y, 20),
    )


def kernel_pca_volterra(device: torch.device) -> Case:
    return _kernel_pca(device, "degree 5", Volterra(5), {"kernel": "poly", "degree": 5, "gamma": 1.0, "coef0": 1.0})


def _som(device: torch.device, count: int, epochs: int, online: bool = False) -> Case:
    import fastersom

    chips = inputs.chips(64, max(count, inputs.USUAL_CHIPS))[0]
    x = Otsu(1.5)(chips[:: len(chips) // count][:count]).flatten(1)
    on_device, array = x.to(device), x.numpy()

    def faster() -> torch.Tensor:
        som = fastersom.SOM(61, 61, epochs, 15.25, 1.0, init="sample", random_state=0, device="cpu")
        return torch.as_tensor(som.fit(array).weights_)

    def check(ours: SOM, theirs: torch.Tensor) -> None:
        # Maps from different starts cannot be equal. Ours must describe the samples about as well, or better.
        some = x[:: 1 + len(x) // 3000]
        error = [
            torch.cdist(some, torch.as_tensor(nodes).reshape(61 * 61, -1).float().cpu()).amin(1).mean()
            for nodes in (ours.prototypes(), theirs)
        ]
        assert error[0] <= 1.1 * error[1] + 0.01 * x.norm(dim=1).mean(), error

    def torch_som() -> torch.Tensor:
        import torchsom

        som = torchsom.SOM(61, 61, 4096, epochs, batch_size=count, sigma=15.25, device="cpu")
        som.initialize_weights(x, "random")
        som.fit(x, verbose=False)
        return som.weights.detach()

    def mini_som() -> torch.Tensor:
        import minisom

        som = minisom.MiniSom(61, 61, 4096, sigma=15.25, random_seed=0)
        som.random_weights_init(array)
        som.train(array, epochs, use_epochs=True)
        return torch.from_numpy(som.get_weights())

    peers = {"torchsom": torch_som, "MiniSom": mini_som} if online else {"fastersom": faster}
    name = f"SOM, 61 × 61, {count} chips of 64², {epochs} epochs"
    return Case(
        name,
        lambda: SOM(61, epochs, (15.25, 1.0), (1, 1), torus=False).fit(on_device),
        peers,
        check,
        flops=2 * 61**2 * count * 4096 * (epochs + 2) if count >= 4096 else count**2 * (4096 + 2 * 61**2),
        plain=lambda: plain.som(on_device, 61, epochs, (15.25, 1.0)),
    )


def som_few(device: torch.device) -> Case:
    return _som(device, 15, 50)


def som_online(device: torch.device) -> Case:
    return _som(device, 15, 2, online=True)  # these peers need many minutes for 50 epochs


def som_many(device: torch.device, scale: int = 1) -> Case:
    return _som(device, inputs.chip_count(scale), 10)


def two_stage_pca(device: torch.device, scale: int = 1) -> Case:
    x = inputs.chips(128, inputs.chip_count(scale))[0]
    on_device, array = x.to(device), x.numpy()

    def with_numpy() -> np.ndarray:
        centred, bases = array - array.mean(0), []
        for axes in ((0, 2), (0, 1)):
            values, vectors = np.linalg.eigh(np.tensordot(centred, centred, (axes, axes)))
            count = np.searchsorted(np.cumsum(values[::-1]) / values.sum(), 0.95) + 1
            bases.append(np.ascontiguousarray(vectors[:, : -count - 1 : -1]))
        return np.tensordot(np.tensordot(array, bases[1], (2, 0)), bases[0], (1, 0)).transpose(0, 2, 1)

    def check(ours: torch.Tensor, theirs: np.ndarray) -> None:
        # Vectors of nearly equal eigenvalues may mix, which leaves each chip's length as it is.
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours[:, :3, :3].abs().cpu(), np.abs(theirs[:, :3, :3]), atol=1, rtol=1e-2)
        np.testing.assert_allclose(ours.norm(dim=(1, 2)).cpu(), np.linalg.norm(theirs, axis=(1, 2)), rtol=1e-3)

    return Case(
        f"two-stage 2DPCA, fit and transform, {len(x)} × 128²",
        lambda: TwoStagePCA(energy=0.95).fit_transform(on_device),
        {"NumPy": with_numpy},
        check,
        flops=7 * len(x) * 128**3,
        plain=lambda: plain.two_stage_pca(on_device, 0.95),
        least_bytes=2 * x.nbytes,  # read to fit, and again to transform
    )


def cepstrum(device: torch.device, scale: int = 1) -> Case:
    import cv2
    from scipy import fft

    x = inputs.chips(128, inputs.chip_count(scale))[0].byte()  # as the files hold them
    on_device, array, threads = x.to(device), x.numpy(), torch.get_num_threads()

    def of(chips: np.ndarray) -> np.ndarray:
        magnitude = np.abs(fft.rfft2(chips.astype(np.float32), workers=threads))
        return fft.irfft2(np.log(np.maximum(magnitude, 1e-7 * magnitude[:, :1, :1])), workers=threads)

    def with_opencv() -> np.ndarray:
        out = np.empty(array.shape, np.float32)
        for start in range(0, len(array), 32):
            out[start : start + 32] = of(np.stack([cv2.medianBlur(chip, 3) for chip in array[start : start + 32]]))
        return out

    peers = {"OpenCV, scipy.fft": with_opencv}
    ours = Pipeline(MedianFilter(), Cepstrum())
    return Case(
        f"median and cepstrum, {len(x)} × 128²",
        lambda: ours(on_device),
        peers,
        _close(5e-3),
        flops=len(x) * 5 * 128**2 * 14,
        rate="fft",
        plain=lambda: plain.median_and_cepstrum(on_device),
        least_bytes=5 * x.nbytes,
    )


def _close(tolerance: float) -> Callable[[torch.Tensor, np.ndarray], None]:
    return lambda ours, theirs: np.testing.assert_allclose(ours[:3000].cpu(), theirs[:3000], atol=tolerance)


def _prediction(device: torch.device, name: str, ours: Step, theirs: Any, flops: Callable[[], float]) -> Case:
    reduce = Pipeline(Power(), UnitNorm(), PCA(200))
    (chips, labels), test = inputs.chips(64), inputs.chips(64, part="test")[0]
    x, y, new = reduce.fit_transform(chips), np.unique(labels, return_inverse=True)[1], reduce(test)
    ours.fit(x.to(device), y)
    theirs.fit(x.numpy(), y)
    on_device, array = new.to(device), new.numpy()

    def check(first: torch.Tensor, second: np.ndarray) -> None:
        assert (first.cpu().numpy() == second).mean() > 0.995  # the two break a tie of votes differently

    peer = {"scikit-learn": lambda: theirs.predict(array)}
    return Case(f"{name} prediction, 2425 chips, 200 features", lambda: ours(on_device).argmax(1), peer, check, flops())


def svm(device: torch.device) -> Case:
    from sklearn.svm import SVC

    ours = SVM(10, 10)
    return _prediction(device, "SVM", ours, SVC(C=10, gamma=10), lambda: 2 * 2425 * len(ours.vectors) * 245)


def neighbors(device: torch.device) -> Case:
    from sklearn.neighbors import KNeighborsClassifier

    return _prediction(
        device, "nearest-neighbour", NearestNeighbors(), KNeighborsClassifier(1), lambda: 2 * 2425 * 2747 * 200
    )


def recognizer(device: torch.device) -> Case:
    root = "data.root={data}/mstar/stretched"
    ours = train("experiment=recognizer", root, "protocol=soc", "stress=0")["model"].to(device)
    # A few steps will do for the CNN, since its time does not depend on its weights.
    briefly = "protocol=soc", "trainer.max_epochs=1", "trainer.min_steps=0"
    theirs = train("experiment=aconvnet", root, *briefly)["model"]
    test = inputs.soc().test
    images = test.images

    def check(first: list[str], second: list[str]) -> None:
        assert len(second) == len(first)
        assert np.mean(np.array(first) == test.labels) > 0.99

    peer = {"`aconvnet`": lambda: theirs.predict(images)}
    return Case("`recognizer` prediction, 2425 chips", lambda: ours.predict(images), peer, check)


CASES = {
    case.__name__: case
    for case in (
        two_stage_pca,
        cepstrum,
        kernel_pca_volterra,
        kernel_pca,
        neighbors,
        svm,
        som_many,
        som_few,
        som_online,
        cell_averaging,
        cell_averaging_on_land,
        ordered_statistic,
        prescreening,
        recognizer,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--device", default="cpu", help="where sartorch runs; the peers run on the CPU")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"there is no case {min(unknown)}")
    data_folder()  # the table is of real data
    device = resolve_device(options.device)
    threads = torch.get_num_threads()
    rates = machine_rates(device)
    print(f"{device}, {threads} threads: {rates['matmul'] / 1e9:.0f} GFLOP/s matmul, {rates['fft'] / 1e9:.0f} FFT")

    def rows(name: str) -> list[list[str]]:
        case = CASES[name](device)
        with threadpool_limits(threads):
            return list(compare(case, device, rates, options.repeats))

    header = ["Core", "Peer", "Speed-up", "Our seconds", "Peak MB, ours / peer", "Share of the machine's rate"]
    print_markdown(header, (row for name in options.names or CASES for row in rows(name)))


if __name__ == "__main__":
    main()
