"""A bilevel problem: how large can the panels be before the OPF's dispatch overloads the head of the feeder?

The outer level scales each inverter's available solar at the sunniest instants. The inner level, the OPF, is a
model as a torch module, so the outer level is plain gradient ascent. The real OPF then checks the answer.
"""

import numpy as np
import pandas as pd
import torch
import typer

import sigp

MAX_KVA = 1000.0


def main(
    feeder: str = "ieee13", max_kva: float = MAX_KVA, samples: int = 40, rounds: int = 3, steps: int = 200
) -> pd.Series:
    """Maximize the solar delivered while the apparent power through the feeder's head stays within `max_kva`."""
    opf = sigp.OPF(sigp.read_feeder(feeder), 0.98, 1.02)
    grid, count = opf.feeder, len(opf.feeder.inverters)
    head = grid.bus[grid.parent.index(grid.bus[0])]
    targets = [f"flow_kw:{head}", f"flow_kvar:{head}"]
    noon = sigp.synthetic_conditions(grid, weather="sunny", hours=(11, 14), step_minutes=45).to_numpy()

    def conditions(sizes: torch.Tensor) -> torch.Tensor:
        return torch.cat([torch.tensor(noon[:, :-count]), torch.tensor(noon[:, -count:]) * sizes], dim=1)

    def outer(outputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return outputs[:, :count].sum(dim=1).mean(), outputs[:, -2:].norm(dim=1).max()

    rng = np.random.default_rng(0)
    tried = [conditions(torch.tensor(rng.uniform(0.2, 1) * rng.uniform(0.5, 1.1, count))) for _ in range(samples)]
    model = sigp.train(opf, torch.cat(tried).numpy(), samples, targets=targets)
    sizes = torch.full((count,), 0.5, dtype=torch.float64, requires_grad=True)
    for done in range(rounds):
        inner, optimizer = model.to_torch(), torch.optim.Adam([sizes], 0.02 / 3**done)
        for _ in range(steps):
            delivered, loading = outer(inner(conditions(sizes)))
            optimizer.zero_grad()
            (100 * (loading / max_kva - 1).relu() ** 2 - delivered / grid.rating_kva.sum()).backward()
            optimizer.step()
            sizes.data.clamp_(0, 1.1)
        theta = conditions(sizes.detach())
        if done < rounds - 1:
            model = model.extend(theta.numpy())  # the next round's model is exact where this one ended

    real = torch.tensor(np.array([opf.solve(row, targets=model.outputs).values for row in theta.numpy()]))
    names = [f"{what}, {by}" for by in ("model", "OPF") for what in ("Solar delivered (kW)", "Head loading (kVA)")]
    result = pd.Series([float(it) for it in (*outer(inner(theta)), *outer(real))], names)
    print(
        "Share of each inverter's panels:",
        dict(zip(grid.inverters, sizes.detach().numpy().round(2).tolist(), strict=True)),
    )
    print(result.round(1).to_string())
    return result


if __name__ == "__main__":
    typer.run(main)
