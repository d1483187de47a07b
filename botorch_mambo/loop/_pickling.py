"""A run as plain values: the rows that its file would have, and the objects that no file holds."""

import json

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo._old_pickles import check_version
from botorch_mambo._space.pickling import space_from, space_state
from botorch_mambo._versioned import State
from botorch_mambo.loop._run import Run
from botorch_mambo.loop._storage.resume import accept_tighter_equalities
from botorch_mambo.loop._storage.run_file import FORMAT_VERSION
from botorch_mambo.loop._storage.settings import config_of, new_settings
from botorch_mambo.loop._storage.store import Storage, decode, ledger_rows, state_cell


def run_state(run: Run) -> State:
    storage, config = run.storage, run.config
    if storage is not None and not storage.closed:
        raise TypeError(
            "A loop cannot be pickled or copied while its `storage` is open. Call `close()` "
            f"first, or read the run with `load_result({storage.path!r})`."
        )
    tables = ledger_rows(run.ledger) | {
        "settings": [(json.dumps(new_settings(config)),)],
        "model": [(state_cell(run.planner.state() or {}),)],
    }
    return {
        "format": FORMAT_VERSION,
        "tables": tables,
        "space": space_state(run.space),
        "options": config.changeable | {"model_options": config.model_options},
        "storage": storage and storage.path,
    }


@outside_inference_mode()
def run_from(state: State) -> Run:
    check_version("run", state["format"], FORMAT_VERSION)
    stored, space = decode(state["tables"], "in this pickle"), space_from(state["space"])
    assert stored is not None
    accept_tighter_equalities(space, stored)
    run = Run(config_of(stored.settings, space, state["options"]), None, stored)
    if space.feasible_set is not None:
        space.feasible_set.require_a_point(hints=run.config.starts)
    if state["storage"] is not None:
        run.storage = Storage(state["storage"], closed=True)
    return run
