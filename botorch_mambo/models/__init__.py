"""The aggregated model.

The paper's steps, in order:
    `_subsets`: split the rows. `_embeddings`: embed the inputs of each subset.
    `_submodels`: a GP on each. `_fitting`: learn those GPs and their weights.
    `_prediction`: the weighted sum. `_noise`: how the noise varies with the input.
`_aggregated` and `_botorch` present it to BoTorch, and `_view` to the rest of this package.

Notation, throughout this package:
    n, d, m: the numbers of rows, inputs and submodels.
    U: ordinary inputs, scaled to `[-0.5, 0.5]`. Z: their embedding, in units of the lengthscale.
    S: the structured inputs, which are not embedded: categories, a task and scaled fidelities.
    y: standardised targets. basis: the mean's basis functions, times the root of their prior.
    nugget: learned noise. Beside known noise, it stands for what the embedding leaves out.
"""

import warnings

from botorch_mambo._old_pickles import MODEL_NAMES, keep_names
from botorch_mambo._versioned import publish
from botorch_mambo.models._aggregated import AggregatedEmbeddedGP
from botorch_mambo.models._scaling import BasisMean

__all__ = ["AggregatedEmbeddedGP", "BasisMean"]


def _register_paths() -> None:
    """Teach `draw_matheron_paths` the model. That uses parts of BoTorch which may move."""
    try:
        from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths

        from botorch_mambo.models._botorch.paths import draw_paths

        DrawMatheronPaths.register(AggregatedEmbeddedGP)(draw_paths)
    except (ImportError, AttributeError, TypeError) as error:
        warnings.warn(
            f"Pathwise sampling of `AggregatedEmbeddedGP` is off with this BoTorch ({error}); "
            "sample `model.posterior(X)` instead.",
            stacklevel=2,
        )


_register_paths()
publish(AggregatedEmbeddedGP, "botorch_mambo")
publish(BasisMean, "botorch_mambo")
keep_names(
    __name__, MODEL_NAMES, {"AggregatedEmbeddedGP": AggregatedEmbeddedGP, "BasisMean": BasisMean}
)
