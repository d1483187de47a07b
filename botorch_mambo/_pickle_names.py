"""The names by which pickles know our objects. This module never moves, and keeps every name.

A pickle names a class or a function by its `__module__`. That is `botorch_mambo` for those that it
exports, and this module for those that users get but never construct.
"""

from botorch_mambo._old_pickles import LOOP_NAMES, keep_names
from botorch_mambo._versioned import publish
from botorch_mambo.acquisition import TrustRegion, allocate_ocba
from botorch_mambo.loop import Choice, MamBO, ParetoResult, Request, Result, StorageError
from botorch_mambo.loop._results.front import Front, FrontPoint
from botorch_mambo.loop._results.history import Evaluation, History
from botorch_mambo.loop._storage.run_file import FileBusy
from botorch_mambo.models._local import LocalModel

_EXPORTED = (Choice, MamBO, ParetoResult, Request, Result, StorageError, TrustRegion, allocate_ocba)
_HANDED_OUT = (Evaluation, FileBusy, Front, FrontPoint, History, LocalModel)

for _module, _objects in (("botorch_mambo", _EXPORTED), (__name__, _HANDED_OUT)):
    for _each in _objects:
        publish(_each, _module)

keep_names("botorch_mambo", LOOP_NAMES, {o.__name__: o for o in (*_EXPORTED, *_HANDED_OUT)})
