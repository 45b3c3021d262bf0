import torch
from torch.testing import assert_close

from sartorch.core.linalg.cholesky import loo_residuals
from tests.helpers import rand


def test_large_groups_are_left_out_rightly_after_the_threads_were_set():
    x, targets = rand(320, 5), rand(320, 2)
    matrix = x @ x.T + torch.eye(320)
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        residuals = loo_residuals(
            torch.linalg.cholesky(matrix).repeat(2, 1, 1), targets, [torch.arange(320).view(2, -1)]
        )
    finally:
        torch.set_num_threads(threads)
    estimates = matrix[:160, 160:] @ torch.linalg.solve(matrix[160:, 160:], targets[160:])
    assert_close(residuals[1, :160], targets[:160] - estimates)
