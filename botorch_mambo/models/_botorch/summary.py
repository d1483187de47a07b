"""The text of `print(model)`."""

from torch import Size

from botorch_mambo.models._fitting.learned import Learned
from botorch_mambo.models._options import ModelOptions

_MAX_LISTED = 8


def describe(options: ModelOptions, states: list[Learned], shape: Size, outputs: int) -> str:
    learned = states[0]
    lines = [
        f"AggregatedEmbeddedGP({options.preset}, {'fitted' if learned.fits else 'not fitted'}): "
        f"{shape[-2]:,} rows, {shape[-1]:,} inputs, {len(learned.hyperparameters)} submodels"
    ]
    if len(states) > 1:
        return f"{lines[0]} for each of {outputs} outputs and {shape[:-2].numel()} batches"
    if learned.weights.is_meta:
        return lines[0]
    lines.append("  #  weight  embedding  dims  kernel")
    for i in learned.weights.argsort(descending=True, stable=True)[:_MAX_LISTED].tolist():
        hyperparameters = learned.hyperparameters[i]
        kind, dims = hyperparameters.name, learned.embedded_dim(i)
        lines.append(
            f"{i:3}  {learned.weights[i]:6.2f}  {kind:9}  {dims:4}  {hyperparameters.kernel}"
        )
    return "\n".join(lines)
