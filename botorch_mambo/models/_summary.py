"""The text of `print(model)`."""

from torch import Size

from botorch_mambo.models._member import Member
from botorch_mambo.models._recipe import Recipe
from botorch_mambo.models._state import State

_MAX_LISTED = 8


def embedding_name(member: Member) -> str:
    return type(member.projection).__name__.lower().replace("lowrank", "low_rank")


def describe(recipe: Recipe, states: list[State], shape: Size, outputs: int) -> str:
    state = states[0]
    lines = [
        f"AggregatedEmbeddedGP({recipe.preset}, {'fitted' if state.fits else 'not fitted'}): "
        f"{shape[-2]:,} rows, {shape[-1]:,} inputs, {len(state.members)} submodels"
    ]
    if len(states) > 1:
        return f"{lines[0]} for each of {outputs} outputs and {shape[:-2].numel()} batches"
    if state.weights.is_meta:
        return lines[0]
    lines.append("  #  weight  embedding  dims  kernel")
    for i in state.weights.argsort(descending=True, stable=True)[:_MAX_LISTED].tolist():
        member = state.members[i]
        kind, dims = embedding_name(member), state.embedded_dim(i)
        lines.append(f"{i:3}  {state.weights[i]:6.2f}  {kind:9}  {dims:4}  {member.kernel}")
    return "\n".join(lines)
