"""From sources, some of them correlated, to an Uncertainty."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spice_pyomo.chaos import Marginal
from spice_pyomo.network import Network
from spice_pyomo.support import Array
from spice_pyomo.uncertainty.dependence.joint import Joint
from spice_pyomo.uncertainty.model import Uncertainty
from spice_pyomo.uncertainty.sources import Source, Sources


@dataclass(frozen=True, eq=False)
class Block:
    """Sources that depend on each other, as sums of uncorrelated inputs."""

    members: Array  # Positions among all sources.
    names: Sequence[str]
    distributions: Sequence[Marginal]
    mixing: Array  # (members, inputs)
    unmixing: Array  # (inputs, members)
    dropped: Array  # (members, components): the mixing of those that a reduction leaves out


def assemble(
    network: Network,
    sources: Sequence[Source],
    *,
    participation: Any,
    areas: Mapping[int, Any],
    blocks: Sequence[Block] = (),
    joints: Sequence[Joint] = (),
    kept_variance: float = 1.0,
) -> Uncertainty:
    """Each source outside the blocks is an input of its own, and those come first."""
    mixed = {member for block in blocks for member in block.members.tolist()}
    alone = np.array([i for i in range(len(sources)) if i not in mixed], dtype=int)
    order = np.argsort(np.concatenate([alone, *(block.members for block in blocks)]))
    identity = sparse.eye_array(len(alone))
    mixing = sparse.csr_array(sparse.block_diag([identity, *(b.mixing for b in blocks)]))
    unmixing = sparse.csr_array(sparse.block_diag([identity, *(b.unmixing for b in blocks)]))
    uncertainty = Uncertainty(
        names=(*(sources[i].name for i in alone), *(name for b in blocks for name in b.names)),
        participation=participation,
        kept_variance=kept_variance,
        areas=areas,
        marginals=(
            *(sources[i].distribution for i in alone),
            *(distribution for b in blocks for distribution in b.distributions),
        ),
        source_table=Sources.of(sources),
        mixing=mixing[order],
        unmixing=unmixing[:, order].sorted_indices(),
        generator_rows=len(network.gen),
        joints=tuple(joints),
        dropped=tuple((b.members, b.dropped) for b in blocks if b.dropped.size),
    )
    uncertainty.shares(network.grid)  # Refuses factors that reach no running generator.
    return uncertainty
