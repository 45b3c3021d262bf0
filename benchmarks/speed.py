"""Each core beside its peers: ``python -m benchmarks.speed [NAME ...] [--device cuda]``."""

import argparse
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.harness import Case, compare, data_folder, machine_rates, print_markdown
from sartorch.core.devices import resolve_device
from sartorch.data import read_chips, split
from sartorch.features import RBF, SOM, KernelPCA
from sartorch.preprocess import CenterCrop, Otsu, UnitNorm


@cache
def mstar(side: int, part: str = "train") -> tuple[torch.Tensor, np.ndarray]:
    """One side of ``soc`` as float32 chips, and their labels."""
    chips = getattr(split(read_chips(data_folder() / "mstar/stretched"), "soc")[0], part)
    return torch.cat([CenterCrop(side)(image[None]) for image in chips.images]), np.array(chips.labels)


def kernel_pca(device: torch.device) -> Case:
    from sklearn.decomposition import KernelPCA as Theirs

    x = UnitNorm()(mstar(64)[0]).flatten(1)
    on_device, array = x.to(device), x.numpy()

    def peer(solver: str) -> Callable[[], np.ndarray]:
        return lambda: Theirs(200, kernel="rbf", gamma=1.0, eigen_solver=solver, random_state=0).fit_transform(array)

    def check(ours: torch.Tensor, theirs: np.ndarray) -> None:
        # The randomized solver's last components are rough: compare the first in full, and the variance of all.
        np.testing.assert_allclose(ours[:, :20].abs().cpu(), np.abs(theirs[:, :20]), atol=2e-3)
        np.testing.assert_allclose(ours.var(0).cpu(), theirs.var(0), rtol=0.1)

    return Case(
        "kernel PCA, 2747 × 4096, 200 components",
        lambda: KernelPCA(RBF(1.0), n_components=200).fit_transform(on_device),
        {f"scikit-learn, {solver}": peer(solver) for solver in ("randomized", "arpack", "dense")},
        check,
        flops=2747**2 * (4096 + 2 * 800),
    )


def _som(device: torch.device, count: int, epochs: int) -> Case:
    import fastersom

    chips = mstar(64)[0]
    x = Otsu(1.5)(chips[:: len(chips) // count][:count]).flatten(1)
    on_device, array = x.to(device), x.numpy()

    def faster() -> torch.Tensor:
        som = fastersom.SOM(61, 61, epochs, 15.25, 1.0, init="sample", random_state=0, device="cpu")
        return torch.as_tensor(som.fit(array).weights_)

    def check(ours: SOM, theirs: torch.Tensor) -> None:
        # Maps from different starts cannot be equal. Ours must describe the samples about as well, or better.
        error = [
            torch.cdist(x, nodes.reshape(61 * 61, -1).float().cpu()).amin(1).mean()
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

    # The last two update sample by sample, and would need hours for all the chips.
    peers = {"fastersom": faster} | ({"torchsom": torch_som, "MiniSom": mini_som} if count < 100 else {})
    name = f"SOM, 61 × 61, {count} chips of 64², {epochs} epochs"
    return Case(name, lambda: SOM(61, epochs, (15.25, 1.0), (1, 1), torus=False).fit(on_device), peers, check)


def som_few(device: torch.device) -> Case:
    return _som(device, 15, 50)


def som_many(device: torch.device) -> Case:
    return _som(device, 2747, 10)


CASES = {case.__name__: case for case in (kernel_pca, som_few, som_many)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--device", default="cpu", help="where sartorch runs; the peers run on the CPU")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"there is no case {min(unknown)}")
    device, threads = resolve_device(options.device), torch.get_num_threads()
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
