"""Random features of the structured columns, for sample paths."""

import math

import torch
from torch import Tensor

from botorch_mambo.models._submodels.structure import Structure, distinct_codes


class StructureFeatures:
    """`count` random functions of `S` for each of the structure's terms, `F` and `G`.

    `exp(-Σ wⱼ δⱼ)` is the mean of `2 cos(φ) cos(φ')`, if the phase `φ` adds up a normal draw of
    variance `wⱼ` for each code, a random multiple of each fidelity, and a uniform draw. The draws
    for a code are made when it is first met, so a path also covers codes that no row has.
    """

    def __init__(self, structure: Structure, count: int) -> None:
        self._structure, self._count, like = structure, count, structure.theta
        self._phases = like.new_empty(2, count).uniform_(0, 2 * math.pi)
        self._frequencies = like.new_empty(2, len(structure.roles.fidelities), count).normal_()
        self._shared = like.new_empty(structure.current.loadings.shape[-1], count).normal_()
        self._generator = torch.Generator().manual_seed(int(torch.randint(2**62, (), device="cpu")))
        self._draws: dict[tuple[int, float], Tensor] = {}

    def _draws_for(self, column: int, code: float) -> Tensor:
        """`4 x count` standard normals: for the two phases, the offset and the task's own part."""
        if (column, code) not in self._draws:
            with torch.inference_mode(False):
                draws = torch.randn(4, self._count, generator=self._generator, device="cpu")
                self._draws[column, code] = draws.to(self._phases)
        return self._draws[column, code]

    def __call__(self, S: Tensor) -> tuple[Tensor, Tensor]:
        """Factors whose mean product is `F`, and features whose inner product is about `G`."""
        structure, coded = self._structure, len(self._structure.roles.coded)
        weights, joint_variance, loadings, own_variances = structure.current
        columns, codes = distinct_codes(S[..., :coded].detach())
        has_code = (S[..., columns] == codes).to(S)
        listed = list(map(self._draws_for, columns.tolist(), codes.tolist()))
        draws = torch.stack(listed, 1) if listed else S.new_zeros(4, 0, self._count)
        by_code = [(has_code * weights[i, columns].sqrt()) @ draws[i] for i in range(3)]

        def waves(i: int) -> Tensor:
            by_fidelity = (S[..., coded:] * (2 * weights[i, coded:]).sqrt()) @ self._frequencies[i]
            return math.sqrt(2) * (by_code[i] + by_fidelity + self._phases[i]).cos()

        factors = waves(0)
        if len(structure.tasks):
            rows, own = structure.task_rows(S), (has_code * (columns == coded - 1)) @ draws[3]
            by_task = loadings[rows] @ self._shared + own_variances[rows, None].sqrt() * own
            factors = factors * by_task
        return factors, (joint_variance.sqrt() * waves(1) + by_code[2]) / math.sqrt(self._count)
