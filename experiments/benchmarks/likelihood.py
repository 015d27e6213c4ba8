"""One likelihood and its gradient: the structured solve beside GPyTorch's stock RBFKernelGrad, by Cholesky."""

import gpytorch
import pandas as pd
import torch
import typer

from experiments.benchmarks.tools import in_fresh_process, memory_mb, show
from experiments.common.measures import latency_us
from sigp.gp import GradientGP


def measure(stock: bool, samples: int, inputs: int) -> dict[str, float]:
    before = memory_mb()
    x = torch.randn(samples, inputs, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) / inputs**0.5
    values, gradients = x.sin().sum(1), x.cos()
    model = GradientGP(x, values, gradients)
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernelGrad()).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = model.kernel.lengthscale.detach(), 1.0
    noise = torch.cat([model.value_noise[None], model.gradient_noise / model.kernel.lengthscale[0].expand(inputs) ** 2])
    observed, found = torch.cat([values[:, None], gradients], 1).flatten(), []

    def likelihood(_: object) -> None:
        if stock:
            covariance = kernel(x).add_diagonal(noise.detach().repeat(samples))
            with gpytorch.settings.fast_computations(False, False, False):
                result = gpytorch.distributions.MultivariateNormal(0 * observed, covariance).log_prob(observed)
        else:
            result = model.log_marginal_likelihood()
        result.backward()
        found.append(result.item())

    torch.set_num_threads(1)
    milliseconds = latency_us(likelihood, range(1 if stock else 20)) / 1e3
    return {"log likelihood": found[-1], "time (ms)": milliseconds, "memory beyond imports (MB)": memory_mb() - before}


def main(samples: int = 27, inputs: int = 187) -> pd.DataFrame:
    runs = {name: in_fresh_process(measure, name == "stock", samples, inputs) for name in ("sigp", "stock")}
    runs["stock / sigp"] = {name: runs["stock"][name] / max(it, 1e-9, key=abs) for name, it in runs["sigp"].items()}
    return show(f"T = {samples}, M = {inputs}", runs)


if __name__ == "__main__":
    typer.run(main)
